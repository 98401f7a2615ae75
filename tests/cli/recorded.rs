//! What other tools found for the fixtures of `make_samples.py`.

use serde_json::Value;

use crate::support::{Folder, fixture, number};

pub fn recorded() -> Value {
    serde_json::from_slice(&std::fs::read(fixture("samples.json")).unwrap()).unwrap()
}

/// Fits every job on this fixture, which `folder` has as `data`.
pub fn assert_recorded_estimates(folder: &Folder, name: &str, flags: &str) {
    let all = recorded();
    let jobs: Vec<_> =
        all["estimates"].as_array().unwrap().iter().filter(|job| job["data"] == name).collect();
    assert!(!jobs.is_empty());
    for job in jobs {
        let (formula, own) =
            (job["formula"].as_str().unwrap().replace(' ', ""), job["flags"].as_str().unwrap());
        let report =
            folder.fit(&format!("data --formula {formula} {own} --lambda 0 --precision f64 {flags}"));
        assert_eq!((&report["status"], &report["rows"]), (&"converged".into(), &job["rows"]), "{formula}");
        let found = folder.run("info model --json").json();
        for (feature, expected) in job["estimates"].as_object().unwrap() {
            let own = found["estimates"]
                .as_array()
                .unwrap()
                .iter()
                .find(|own| own["feature"] == **feature)
                .unwrap();
            let [estimate, error] = [0, 1].map(|place| number(&expected[place]));
            assert!((number(&own["estimate"]) - estimate).abs() < 1e-4 * error, "{formula}: {own}");
            assert!((number(&own["std_error"]) / error - 1.0).abs() < 1e-5, "{formula}: {own}");
        }
    }
}

/// Fits every ranking problem on `searches.svm`, which `folder` has as `data`.
pub fn assert_recorded_optima(folder: &Folder, flags: &str) {
    folder.write("overlapping", "1-3\n3-5\n5 6 1\n");
    for (problem, optimum) in
        recorded()["optima"].as_object().unwrap().iter().filter(|own| own.0.starts_with("--"))
    {
        let report = folder.fit(&format!("data {problem} --tol 1e-6 --precision f64 {flags}"));
        let [primal, dual] = ["primal", "dual"].map(|field| number(&report[field]) / number(optimum) - 1.0);
        assert!(
            report["status"] == "converged" && primal.abs() < 1.1e-6 && dual < 1e-8,
            "{problem} {flags}: {report}"
        );
    }
}
