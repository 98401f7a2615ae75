//! PLINK files, against the same people written as a table.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::folders::run_and_change;
use crate::support::{Folder, assert_same_weights, fixture, number};

/// For each variant, each person's copies of the first allele.
struct Cohort {
    calls: Vec<Vec<Option<u8>>>,
    traits: Vec<f64>,
}

impl Cohort {
    fn new(people: usize, variants: usize) -> Self {
        let mut random = Pcg64Mcg::seed_from_u64(11);
        let mut variant = |_| {
            let frequency = random.random_range(0.1..0.5);
            let call = |_| {
                let copies =
                    u8::from(random.random_bool(frequency)) + u8::from(random.random_bool(frequency));
                random.random_bool(0.97).then_some(copies)
            };
            (0..people).map(call).collect()
        };
        let calls: Vec<Vec<_>> = (0..variants).map(&mut variant).collect();
        let of = |person: usize| {
            let genetic: f64 = (0..10)
                .map(|own| (own as f64 + 1.0).cos() * f64::from(calls[own][person].unwrap_or(1)))
                .sum();
            genetic + age(person) / 20.0 + random.random::<f64>()
        };
        Self { traits: (0..people).map(of).collect(), calls }
    }

    /// With `swapped`, the variants come in reverse, each with its alleles the other way round.
    fn write(&self, folder: &Folder, stem: &str, swapped: bool) {
        let (mut bed, mut bim) = (vec![0x6c, 0x1b, 1], String::new());
        for place in 0..self.calls.len() {
            let variant = if swapped { self.calls.len() - 1 - place } else { place };
            let code = |call: Option<u8>| {
                call.map_or(1, |own| [3, 2, 0][usize::from(if swapped { 2 - own } else { own })])
            };
            bed.extend(
                self.calls[variant]
                    .chunks(4)
                    .map(|four| four.iter().rev().fold(0u8, |byte, &call| byte << 2 | code(call))),
            );
            bim += &format!("1\tv{variant}\t0\t{variant}\t{}\n", if swapped { "G\tA" } else { "A\tG" });
        }
        let fam = self.traits.iter().enumerate().map(|(person, own)| format!("f p{person} 0 0 0 {own}\n"));
        folder.write(&format!("{stem}.fam"), fam.collect::<String>());
        folder.write(&format!("{stem}.bed"), bed);
        folder.write(&format!("{stem}.bim"), bim);
    }

    fn table(&self) -> String {
        let names: String = (0..self.calls.len()).map(|variant| format!(",v{variant}")).collect();
        let row = |person: usize| {
            let cells =
                self.calls.iter().map(|own| own[person].map_or(",NA".into(), |call| format!(",{call}")));
            format!("{},{}{}\n", self.traits[person], age(person), cells.collect::<String>())
        };
        format!("y,age{names}\n{}", (0..self.traits.len()).map(row).collect::<String>())
    }

    /// In another order than the people's.
    fn phenotypes(&self) -> String {
        let rows = (0..self.traits.len())
            .rev()
            .map(|person| format!("f p{person} {} {}\n", self.traits[person], age(person)));
        format!("FID IID y age\n{}", rows.collect::<String>())
    }
}

fn age(person: usize) -> f64 {
    (20 + person * 7 % 50) as f64
}

#[test]
fn genotypes_give_the_model_of_their_table_and_follow_swapped_alleles() {
    let (cohort, folder) = (Cohort::new(203, 37), Folder::new());
    cohort.write(&folder, "a", false);
    cohort.write(&folder, "b", true);
    folder.write("table", cohort.table());
    folder.write("people", cohort.phenotypes());
    let cases = [("table --ignore age", ""), ("table --unpenalized age", "--phenotypes people")];
    for (table, phenotypes) in cases {
        let flags = "--lambda 5 --tol 1e-11";
        folder.fit(&format!("{table} --missing mean {flags}"));
        let expected = folder.weights("model");
        let covariates = if phenotypes.is_empty() { "" } else { "--label y --unpenalized age" };
        folder.fit(&format!("a.bed {phenotypes} {covariates} {flags}"));
        assert_same_weights(&folder.weights("model"), &expected, table);
        let [same, swapped] =
            ["a", "b"].map(|stem| folder.run(&format!("predict model {stem}.bed {phenotypes}")).text());
        let parse = |line: &str| line.parse::<f64>().unwrap();
        assert_eq!(swapped.lines().count(), 203);
        assert!(
            same.lines().zip(swapped.lines()).all(|(one, other)| (parse(one) - parse(other)).abs() < 1e-9)
        );
    }
}

#[test]
fn wide_genotypes_take_two_bits_a_call_and_a_path_few_passes() {
    let (cohort, folder) = (Cohort::new(301, 4000), Folder::new());
    cohort.write(&folder, "a", false);
    folder.write("table", cohort.table());
    folder.run("convert a.bed -o store").text();
    assert!(folder.read("store").len() < 301 * 4000 / 4 + 60 * 4000);
    let path = folder.run("path store --lambda-max 100 --lambda-min 15 --points 10 --tol 1e-6 --json").json();
    let points = path["points"].as_array().unwrap();
    assert!(points.iter().map(|point| number(&point["passes"])).sum::<f64>() <= 12.0, "{path}");
    let optimum = number(&folder.fit("table --ignore age --missing mean --lambda 15 --tol 1e-7")["primal"]);
    for report in [&points[9], &folder.fit("store --lambda 15 --tol 1e-6")] {
        assert!((number(&report["primal"]) / optimum - 1.0).abs() < 2e-6, "{report}, not {optimum}");
    }
}

#[test]
fn a_fileset_that_does_not_add_up_is_refused() {
    let folder = Folder::new();
    Cohort::new(20, 12).write(&folder, "a", false);
    let bed = folder.read("a.bed");
    folder.write("a.bed", &bed[..bed.len() - 1]);
    folder.run("fit a.bed").fails(1, &["a.bed"]);
    folder.write("a.bed", bed);
    folder.write("a.fam", folder.text("a.fam").replacen("f p3 0 0 0", "f p3 0 0", 1));
    folder.run("fit a.bed").fails(1, &["a.fam", "line 4"]);
}

#[test]
fn a_store_and_a_model_of_version_two_open() {
    let (cohort, folder) = (Cohort::new(43, 12), Folder::new());
    folder.write("table", cohort.table());
    for name in ["genotypes.bm", "genotypes.model"] {
        folder.write(name, std::fs::read(fixture(&format!("v2/{name}"))).unwrap());
    }
    cohort.write(&folder, "swapped", true);
    folder.fit("table --ignore age --missing mean --tol 1e-11");
    let (expected, scores) = (folder.weights("model"), folder.run("predict model table").text());
    folder.fit("genotypes.bm --tol 1e-11");
    assert_same_weights(&folder.weights("model"), &expected, "the store");
    let found = folder.run("predict genotypes.model swapped.bed").text();
    let parse = |line: &str| line.parse::<f64>().unwrap();
    assert_eq!(found.lines().count(), 43);
    assert!(found.lines().zip(scores.lines()).all(|(one, other)| (parse(one) - parse(other)).abs() < 1e-4));
}

#[test]
fn a_bed_for_each_chromosome_gives_the_model_of_one_for_all() {
    let (cohort, folder) = (Cohort::new(53, 37), Folder::new());
    cohort.write(&folder, "all", false);
    let bim = folder.text("all.bim");
    for (stem, variants) in [("a", 0..1), ("b", 1..20), ("c", 20..37)] {
        Cohort { calls: cohort.calls[variants.clone()].into(), traits: cohort.traits.clone() }
            .write(&folder, stem, false);
        folder
            .write(&format!("{stem}.bim"), bim.split_inclusive('\n').collect::<Vec<_>>()[variants].concat());
    }
    folder.run("convert all.bed -o whole").text();
    folder.run("convert a.bed b.bed c.bed -o parts").text();
    let [expected, others @ ..] = ["whole", "parts", "c.bed a.bed b.bed"].map(|data| {
        folder.fit(&format!("{data} --penalty l2 --tol 1e-12"));
        folder.weights("model")
    });
    others.iter().for_each(|found| assert_same_weights(found, &expected, "side by side"));
    for command in ["predict", "eval"] {
        let [whole, parts] = ["all.bed", "b.bed c.bed a.bed"]
            .map(|data| folder.run(&format!("{command} model {data}")).text());
        assert_eq!(whole, parts);
    }

    folder.run("fit a.bed a.bed -o model").fails(1, &["a.bim, line 1", "'v0'"]);
    folder.write("b.fam", folder.text("b.fam").replace("f p3 ", "f stranger "));
    folder.run("fit a.bed b.bed -o model").fails(1, &["b.fam, line 4", "the same people"]);
    folder.write("c.fam", folder.text("c.fam") + "f late 0 0 0 1\n");
    folder.run("predict model a.bed c.bed").fails(1, &["c.fam has 54 people"]);
}

/// Forty people, whose `.fam` has these phenotypes in turn.
fn with_phenotypes(phenotypes: &[&str]) -> Folder {
    let folder = Folder::new();
    Cohort::new(40, 12).write(&folder, "a", false);
    folder.write("a.fam", lines_of("f p", " 0 0 0 ", phenotypes));
    folder
}

fn lines_of(before_id: &str, after_id: &str, phenotypes: &[&str]) -> String {
    (0..40)
        .zip(phenotypes.iter().cycle())
        .map(|(person, own)| format!("{before_id}{person}{after_id}{own}\n"))
        .collect()
}

#[test]
fn phenotypes_are_read_as_plink_reads_them() {
    let status = ["1", "2", "0", "-9", "NA"];
    let folder = with_phenotypes(&status);
    let flags = "--loss logistic --penalty l2 --tol 1e-12";
    assert_eq!(folder.fit(&format!("a.bed {flags}"))["rows"], 16);
    let (expected, measures) = (folder.weights("model"), folder.run("eval model a.bed").text());
    folder.write("of-fam", folder.read("model"));
    folder.write("a.fam", lines_of("f p", " 0 0 0 ", &["Batch_b001", "UKBiLEVEAX_b1"]));
    folder.run("fit a.bed").fails(1, &["no person", "--phenotypes"]);
    for (header, before_id, after_id) in [
        ("FID IID ill\n", "f p", " "),
        ("FID IID ill\n", "f\tp", "\t"),
        ("#FID\tIID\till\n", " f p", " \t\t"),
        ("IID,ill\n", "p", ","),
        ("ID1 ID2 ill\n", "f p", " "),
        ("", "f\tp", "\t"),
        ("", "f p", "\t"),
    ] {
        let table = header.to_owned() + &lines_of(before_id, after_id, &status);
        folder.run_with_input(&format!("fit a.bed --phenotypes - {flags} -o model"), table.as_bytes()).text();
        assert_same_weights(&folder.weights("model"), &expected, &table);
        folder.write("people", &table);
        assert_eq!(folder.run("eval model a.bed --phenotypes people").text(), measures, "{table}");
    }
    assert_eq!(folder.run("eval of-fam a.bed --phenotypes people").text(), measures);
    folder.write("people", lines_of("f p", " ", &["1 5", "2 7", "2 4"]));
    assert!(folder.run("convert a.bed --phenotypes people").stderr.contains("after PHENO1 are covariates"));
}

#[test]
fn cells_between_tabs_may_hold_spaces_and_people_without_a_label_need_no_covariates() {
    let folder = with_phenotypes(&["-9"]);
    folder.write(
        "people",
        "FID\tIID\till\ttown\n".to_owned()
            + &lines_of("f\tp", "\t", &["1\tOak Hill", "2\tElm", "0\t", "-9\t"]),
    );
    assert_eq!(folder.fit("a.bed --phenotypes people --penalty l2")["rows"], 20);
    assert!(folder.weights("model").contains_key("town=Oak Hill"));
    assert_eq!(folder.run("eval model a.bed --phenotypes people --json").json()["rows"], 20);
}

#[test]
fn a_label_of_zero_is_missing_only_among_ones_and_twos_that_are_classes() {
    for (phenotypes, flags, rows) in [
        (["0", "1", "2", "2"], "", 30),
        (["0", "1", "2", "-9"], "--loss squared", 30),
        (["0", "1", "1", "-9"], "--loss logistic", 30),
        (["0", "1", "2", "2.5"], "", 40),
    ] {
        let folder = with_phenotypes(&phenotypes);
        folder.write("people", lines_of("f p", " ", &phenotypes));
        for data in ["a.bed", "a.bed --phenotypes people"] {
            assert_eq!(folder.fit(&format!("{data} {flags}"))["rows"], rows, "{phenotypes:?} {data} {flags}");
            assert_eq!(folder.run(&format!("eval model {data} --json")).json()["rows"], rows);
        }
    }
    let (folder, counts) = (with_phenotypes(&["0.5", "1.5"]), with_phenotypes(&["0", "1", "2"]));
    folder.fit("a.bed --loss squared");
    counts.write("model", folder.read("model"));
    assert_eq!(counts.run("eval model a.bed --json").json()["rows"], 40);
    assert!(counts.run("convert a.bed").stderr.contains("warning: the label 0 is missing"));
}

#[test]
fn calls_that_change_while_they_are_read_are_refused() {
    for name in ["a.bed", "a.bim"] {
        let folder = with_phenotypes(&["-9"]);
        let file = std::fs::File::options().write(true).open(folder.path(name)).unwrap();
        let change = || file.set_modified(std::time::UNIX_EPOCH).unwrap();
        run_and_change(&folder, "convert a.bed --phenotypes -", &lines_of("f p", " ", &["1", "2"]), change)
            .fails(1, &[name, "changed while it was read"]);
    }
}

#[test]
fn export_names_the_allele_that_each_weight_counts() {
    let folder = Folder::new();
    Cohort::new(43, 12).write(&folder, "a", false);
    folder.write("a.bim", folder.text("a.bim").replacen("A\tG", "CTT\tC", 1));
    folder.run("convert a.bed -o store").text();
    folder.fit("store --penalty l2");
    folder.write("old", std::fs::read(fixture("v2/genotypes.model")).unwrap());
    for (model, first) in [("model", "CTT"), ("old", "A")] {
        let (weights, scores) =
            (folder.weights(model), folder.run(&format!("export {model} --format plink")).text());
        let rows = (0..12).filter_map(|variant| {
            let weight = weights.get(&format!("v{variant}"))?;
            Some(format!("v{variant}\t{}\t{weight:?}\n", if variant == 0 { first } else { "A" }))
        });
        assert_eq!(scores, format!("variant\teffect_allele\tweight\n{}", rows.collect::<String>()));
    }
    folder
        .run(&format!("export {} --format plink", fixture("v2/table.model").display()))
        .fails(1, &["not trained on genotypes"]);
}

#[test]
fn cox_on_genotypes_has_the_optimum_of_the_same_table() {
    let (cohort, folder) = (Cohort::new(300, 2100), Folder::new());
    cohort.write(&folder, "people", false);
    let lifetime = |person: usize| {
        format!("{},{}", (cohort.traits[person] * 9.0).round() + 200.0, u8::from(!person.is_multiple_of(3)))
    };
    let phenotypes: String = (0..300).map(|person| format!("f,p{person},{}\n", lifetime(person))).collect();
    folder.write("lifetimes.csv", format!("FID,IID,time,event\n{phenotypes}"));
    let ends = ["time,event".to_owned()].into_iter().chain((0..300).map(lifetime));
    folder.write(
        "table.csv",
        String::from_iter(cohort.table().lines().zip(ends).map(|(line, end)| format!("{line},{end}\n"))),
    );
    let problem = "--formula Surv(time,event)~. --tol 1e-6";
    let expected = number(
        &folder.fit(&format!("table.csv --ignore 1,2 --missing mean {problem} --lambda 25"))["primal"],
    );
    let genotypes = format!("people.bed --phenotypes lifetimes.csv {problem}");
    let path = folder.run(&format!("path {genotypes} --lambdas 60,40,25 --json")).json();
    for report in [&folder.fit(&format!("{genotypes} --lambda 25")), &path["points"][2]] {
        assert!(
            number(&report["gap"]) <= 1e-6 && (number(&report["primal"]) / expected - 1.0).abs() < 2e-6,
            "{report}"
        );
    }
    assert!(
        number(&folder.run("eval model people.bed --phenotypes lifetimes.csv --json").json()["concordance"])
            > 0.7
    );
}
