//! PLINK files, against the same people written as a table.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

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
