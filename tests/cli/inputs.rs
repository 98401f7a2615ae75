//! Files as people bring them.

use std::io::{Read, Write};

use crate::memory::fit_within;
use crate::support::Folder;
use crate::synthetic::Synthetic;

const LOGISTIC: &str = "--loss logistic --penalty l2 --no-intercept --tol 1e-12";

/// The weight of a feature that stands in one row alone: the root of `a = 1 / (1 + exp(a))`.
const LONE: f64 = 0.401_058_137_5;

#[track_caller]
fn assert_weights(content: &[u8], flags: &str, [positive, negative]: [&str; 2]) {
    let folder = Folder::with_data(content);
    folder.fit(&format!("data {LOGISTIC} {flags}"));
    let weights = folder.weights("model");
    let close =
        |name: &str, expected: f64| weights.get(name).is_some_and(|weight| (weight - expected).abs() < 1e-5);
    assert!(
        weights.len() == 2 && close(positive, LONE) && close(negative, -LONE),
        "{}: {weights:?}",
        String::from_utf8_lossy(content)
    );
}

fn compressed(text: &[u8]) -> [Vec<u8>; 4] {
    let all = |mut encoder: Box<dyn Read + '_>| {
        let mut bytes = Vec::new();
        encoder.read_to_end(&mut bytes).map(|_| bytes).unwrap()
    };
    [
        all(Box::new(flate2::read::GzEncoder::new(text, flate2::Compression::fast()))),
        all(Box::new(bzip2::read::BzEncoder::new(text, bzip2::Compression::best()))),
        all(Box::new(liblzma::read::XzEncoder::new(text, 1))),
        zstd::encode_all(text, 1).unwrap(),
    ]
}

#[test]
fn libsvm_dialects_and_encodings_give_the_same_weights() {
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{mark}1 1:1\r\n-1 2:1").encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    for content in [
        b"# a, b; c\r1 qid:3 1:.5 1:5e-1\r\r-1.0\t3:0 2:+1.\r1".to_vec(),
        b"\xef\xbb\xbfspam 1:1\nham 2:1\n".to_vec(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        b"1,1,0\n-1,0,1\n".to_vec(),
    ] {
        assert_weights(&content, "", ["1", "2"]);
    }
}

#[test]
fn compressed_streams_are_joined_and_a_cut_is_noticed() {
    for (first, second) in compressed(b"1 1:1\n-1").into_iter().zip(compressed(b" 2:1\n")) {
        let whole = [first, second].concat();
        assert_weights(&whole, "", ["1", "2"]);
        Folder::new()
            .run_with_input("fit - -o model", &whole[..whole.len() - 3])
            .fails(1, &["standard input", "cut off"]);
    }
}

#[test]
fn decompression_stays_within_the_limit() {
    let (folder, text) = (Folder::new(), Synthetic::new(20_000, 1000, 20).text());
    for (name, bytes) in ["gz", "bz2", "xz", "zst"].into_iter().zip(compressed(text.as_bytes())) {
        folder.write(name, bytes);
    }
    assert_eq!(fit_within(&folder, 16, "bz2 gz xz zst bz2 --max-passes 2", None)["rows"], 100_000);
    let mut wide = liblzma::write::XzEncoder::new(Vec::new(), 9);
    wide.write_all(b"1 1:1\n-1 2:1\n").unwrap();
    folder.write("wide", wide.finish().unwrap());
    folder.run("fit wide --mem-limit 16M").fails(1, &["wide", "does not fit --mem-limit 16M"]);
}

#[test]
fn tables_in_any_dialect_give_the_same_weights() {
    for (content, flags) in [
        (&b"y,age,dose\n1,1,0\n-1,0,1\n"[..], ""),
        (b"\xef\xbb\xbfage;dose;Y\r\n1,0;0,0;1\r\n;;\r\n0,0;1,0;-1\r\n", "--label y"),
        (b"Trial export\n\ny\tage\tdose\n1\t1\t0\n-1\t0\t1\n", ""),
        (b"Trial;;\ny;age;dose\nyes;1;0\nno;0;1\n", ""),
        (b"\"y\",\"age\",\"note\",\"dose\",\n1, 1 ,\"a,\nb\",0,\n-1,0,,1,\n", "--ignore NOTE"),
        (b",y,age,dose\n0,1,1,0\n1,-1,0,1\n", "--ignore 1"),
        (b"y,age,dose\n1,1,NA\n-1,,1\n", "--missing zero"),
        (b"y,age,dose\n1,1,0\n,5,5\n1,7,n/a\n-1,0,1\n", "--missing skip"),
    ] {
        assert_weights(content, flags, ["age", "dose"]);
    }
    assert_weights(b"y,town\n1,K\xf6ln\n-1,\"a\tb\"\n", "", ["town=K\u{f6}ln", "town=a\\tb"]);
    assert_weights(b"y,zip\n1,01067\n-1,9\n", "--categorical zip", ["zip=01067", "zip=9"]);
    assert_weights(b"y,\xe0,\xe1\n1,1,0\n-1,0,1\n", "--encoding windows-1251", ["\u{430}", "\u{431}"]);
    assert_weights(b"y,intercept,=1+1\n1,1,0\n-1,0,1\n", "", ["\\intercept", "\\=1+1"]);
}

#[test]
fn what_is_wrong_or_ambiguous_in_a_table_is_named() {
    for (content, flags, words) in [
        (
            "y,age\n1,2\n\n0,NA\n",
            "",
            &["data, line 4", "column 'age' is 'NA'", "--missing skip", "--missing zero"][..],
        ),
        ("y,age\n1,2\n,3\n", "--missing zero", &["line 3", "column 'y' is empty"]),
        ("y,age\n1,2\n0,old\n", "", &["line 3", "'old'", "--categorical"]),
        ("y,age\n1,old\n0,2\n", "--label y", &["line 3", "'2'", "--categorical"]),
        ("y,age\n1,12%\n0,2%\n", "", &["line 2", "not a plain number"]),
        ("y,age\n1,2\n\u{2212}1,3\n", "", &["line 3", "not a plain number"]),
        ("y,age\n1,inf\n0,2\n", "", &["line 2", "not a finite number"]),
        ("y,age\n1,2\n1,3\n0,2,3\n", "", &["line 4", "3 cell"]),
        ("y,age\n1,2\n0,\"3\n1,4\n", "", &["line 3", "never closed"]),
        ("y;age\n1;1,234\n0;2\n", "", &["'1,234'", "--decimal"]),
        ("0,1,2\n1,5,6\n0,7,8\n", "", &["line 1", "--header"]),
        ("y,,age\n0,1,5\n1,0,6\n", "", &["column 2 has no name", "--ignore 2"]),
        ("y,age\n1,2\n0,3\n", "--label target", &["no column 'target'", "'y', 'age'"]),
    ] {
        Folder::with_data(content).run(&format!("fit data {flags}")).fails(1, words);
    }
}

#[test]
fn stores_of_tables_are_joined_by_the_names_of_their_features() {
    for (first, second, flags) in [
        (
            "y,town,age,pet\n1,Ayr,1,\n-1,Bath,0,\n1,Cork,2,\n",
            "pet,age,y,town\ncat,3,1,Cork\ndog,1,-1,Derry\n,5,-1,Ayr\n",
            "--label y --missing zero",
        ),
        ("1,Ayr,1\n-1,Bath,0\n1,Cork,2\n", "1,Cork,3\n-1,Derry,1\n-1,Ayr,5\n", "--header no"),
    ] {
        let folder = Folder::with_data(first);
        folder.write("other", second);
        for name in ["data", "other"] {
            folder.run(&format!("convert {name} {flags} -o {name}.bm")).text();
        }
        folder.fit(&format!("data other {flags} {LOGISTIC}"));
        let expected = folder.weights("model");
        folder.fit(&format!("data.bm other.bm {LOGISTIC}"));
        let joined = folder.weights("model");
        assert!(joined.len() >= 5 && joined.keys().eq(expected.keys()), "{joined:?}");
        assert!(
            joined.iter().all(|(name, weight)| (weight - expected[name]).abs() < 1e-5),
            "{joined:?} {expected:?}"
        );
    }
    let folder = Folder::with_data("y,town\n1,Ayr\n-1,Bath\n");
    for (other, fault) in
        [("y,town\n1,5\n", "categories in one and numbers"), ("y,city\n1,Ayr\n", "column 'town'")]
    {
        folder.run_with_input("convert - -o other", other.as_bytes()).text();
        folder.run("fit data other -o model").fails(1, &["other cannot be joined", fault]);
    }
}

#[test]
fn a_model_matches_columns_and_categories_by_name() {
    let folder = Folder::with_data("y,town,age\n1,Ayr,1\n-1,Bath,0\n1,Cork,2\n");
    folder.fit(&format!("data {LOGISTIC}"));
    let weights = folder.weights("model");
    let expected = [weights["town=Cork"] + 3.0 * weights["age"], weights["age"], weights["town=Bath"]];
    folder.write("new", "extra;AGE;town\nx;3;Cork\nx;1;Derry\nx;0;Bath\n");
    folder.write("other", "age,y,town\n3,1,Cork\n1,1,Derry\n0,-1,Bath\n");
    folder.run("convert other --label y -o store").text();
    for input in ["new", "other", "store"] {
        let scores = folder.run(&format!("predict model {input} --output score")).text();
        assert!(
            scores.lines().count() == 3
                && scores
                    .lines()
                    .zip(expected)
                    .all(|(score, expected)| (score.parse::<f64>().unwrap() - expected).abs() < 1e-12)
        );
    }
    assert_eq!(folder.fit("data other")["features"], 5);
    folder.run_with_input("predict model -", b"town,other\nAyr,1\n").fails(1, &["column 'age'"]);
    folder.run_with_input("predict model -", b"1 1:1\n").fails(1, &["numbered features"]);
}

#[test]
fn one_column_is_a_table_to_a_model_of_a_table_and_rounding_is_warned_of() {
    let folder = Folder::with_data("y,t\n1,1700000001\n0,5\n");
    folder.run("fit data -o model --quiet").fails(0, &["warning", "column 't'", "--precision f64"]);
    assert_eq!(folder.run_with_input("predict model -", b"t\n1700000001\n5\n").text(), "1\n0\n");
    folder.run_with_input("predict model -", b"7\n5\n").fails(1, &["no header"]);
}

#[test]
fn a_wide_table_holds_the_limit_and_names_one_that_does() {
    let line = |cell: &dyn Fn(usize) -> String| (0..60_000).map(cell).collect::<Vec<_>>().join(",") + "\n";
    let rows = (0..4).map(|row| line(&|column| if column == 0 { row % 2 } else { row + 5 }.to_string()));
    let folder = Folder::with_data(line(&|column| format!("c{column}")) + &rows.collect::<String>());
    for limit in [20, 30, 40] {
        crate::memory::run_within(&folder, limit, "fit data", None)
            .fails(1, &["60000 columns", "--mem-limit 191M"]);
    }
    fit_within(&folder, 191, "data --max-passes 2", None);
}

#[test]
fn a_column_of_unique_texts_is_refused_within_the_limit() {
    let folder = Folder::with_data(
        (0..300_000).fold("y,id\n".to_owned(), |text, row| text + &format!("{},row{row}\n", row % 2)),
    );
    crate::memory::run_within(&folder, 16, "fit data", None)
        .fails(1, &["too many distinct values", "column 'id'", "--ignore"]);
}
