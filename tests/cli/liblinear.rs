//! LIBLINEAR's model files, in both directions.

use crate::support::{Folder, fixture};

#[test]
fn a_model_that_liblinear_wrote_gives_its_predictions() {
    let folder = Folder::with_fixture("digits-3-8.svm");
    folder.write("theirs", std::fs::read(fixture("digits-liblinear.model")).unwrap());
    let expected = std::fs::read_to_string(fixture("digits-liblinear.predictions")).unwrap();
    let [labels, chances] = ["label", "probability"]
        .map(|what| folder.run(&format!("predict theirs data --output {what}")).text());
    assert_eq!(labels.lines().count(), 357);
    for ((label, chance), line) in labels.lines().zip(chances.lines()).zip(expected.lines().skip(1)) {
        let cells: Vec<_> = line.split(' ').collect();
        assert!(
            label == cells[0]
                && (chance.parse::<f64>().unwrap() - cells[1].parse::<f64>().unwrap()).abs() < 1e-6,
            "{line}"
        );
    }
    assert!(folder.run("eval theirs data").text().contains("0.997199"));
    // Its first label is the smaller, so a start from it must change the signs.
    assert!(
        folder.fit("data --loss logistic --penalty l2 --init theirs --max-passes 1")["primal"]
            .as_f64()
            .unwrap()
            < 40.0
    );

    let whole = folder.text("theirs");
    for (from, to, words) in [
        ("nr_feature 64", "nr_feature 65", "cut short"),
        ("bias 2", "rho 2", "line 5"),
        ("label 3 8", "label 3", "label for each"),
    ] {
        folder.write("damaged", whole.replace(from, to));
        folder.run("predict damaged data").fails(1, &["damaged", words]);
    }
}

#[test]
fn exports_predict_alike_when_read_back_and_in_liblinear() {
    let iris = std::fs::read_to_string(fixture("iris.svm"))
        .unwrap()
        .replace("setosa", "7")
        .replace("versicolor", "-1")
        .replace("virginica", "2");
    let (three, two) = (Folder::with_data(iris), Folder::with_fixture("digits-3-8.svm"));
    for (folder, flags) in [
        (&two, "--no-intercept"),
        (&two, "--loss multinomial"),
        (&three, "--loss logistic --standardize"),
        (&three, "--loss multinomial"),
    ] {
        folder.fit(&format!("data {flags}"));
        folder.run("export model --format liblinear -o theirs").text();
        folder.write("test", folder.text("data") + "2\n2 99:1\n");
        let ours = folder.run("predict model test").text();
        assert_eq!(folder.run("predict theirs test").text(), ours, "{flags}");
        // .ci/run installs it.
        if folder.shell("command -v liblinear-predict").code == Some(0) {
            folder.shell("liblinear-predict test theirs predicted").text();
            assert_eq!(folder.text("predicted"), ours, "{flags}");
        }
    }
}

#[test]
fn a_model_without_such_a_form_says_why() {
    for (data, reason) in [
        ("a 1:1\nb 2:1\n", "label 'a'"),
        ("1 0:1\n2 2:1\n", "index 0"),
        ("1,2 1:1\n2 2:1\n", "several labels"),
        ("y,x\n1,1\n2,0\n", "columns of a table"),
    ] {
        let folder = Folder::with_data(data);
        folder.fit("data --penalty l2");
        folder.run("export model --format liblinear -o theirs").fails(1, &["no LIBLINEAR form", reason]);
        assert_eq!(folder.names(), ["data", "model"]);
    }
}
