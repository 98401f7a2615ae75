//! Training across MPI ranks.

use std::fs;

use crate::family::{CERTIFIED, ROBUST, assert_robust, conic, noisy_iris};
use crate::optima::{certify, check_against, objective, recorded, recorded_in};
use crate::support::{Folder, Ran, number};
use crate::synthetic::Synthetic;

const LIMIT: &str = "--mem-limit 48M --threads 1";

/// Cuts the rows, sorted by label, into shards of very unequal size.
fn write_shards(folder: &Folder, ranks: usize) {
    let text = folder.text("data");
    let mut lines: Vec<_> = text.split_inclusive('\n').collect();
    lines.sort_by_key(|line| line.split(' ').next());
    let edge = |rank: usize| lines.len() * rank * rank / (ranks * ranks);
    (0..ranks)
        .for_each(|rank| folder.write(&format!("part-{rank}"), lines[edge(rank)..edge(rank + 1)].concat()));
}

#[test]
fn ranks_certify_the_optimum_of_common_data_and_of_sorted_shards() {
    for (place, (folder, flags, optimum)) in recorded("").into_iter().enumerate().step_by(5) {
        let ranks = [1, 2, 4][place % 3];
        let folder = folder.on_ranks(ranks);
        let report = certify(&folder, &format!("{flags} {LIMIT}"), 1e-5, optimum);
        assert!(
            report["ranks"] == ranks && report["rows"] == folder.text("data").lines().count(),
            "{report}"
        );
        assert_eq!(number(&report["seconds"]["communication"]) > 0.0, ranks > 1);

        write_shards(&folder, ranks);
        let report = folder.fit(&format!("part-{{rank}} {flags} {LIMIT} --precision f64 --tol 1e-5"));
        let (reached, dual) = (objective(&folder, &flags), number(&report["dual"]));
        assert!(reached < optimum * (1.0 + 2e-5) && dual < optimum * (1.0 + 1e-7), "{flags}: {report}");
        assert!(
            report["status"] == "converged" && (number(&report["primal"]) / reached - 1.0).abs() < 1e-9,
            "{report}"
        );
    }
}

#[test]
fn shards_of_a_table_agree_on_their_categories() {
    let shards = [
        "y,town,age\n1,Ayr,1\n-1,Bath,0\n",
        "age,y,town\n3,1,Cork\n5,-1,Ayr\n",
        "y,town,age\n-1,Derry,\n1,Cork,\n",
    ];
    let (folder, flags) = (Folder::new(), format!("--loss logistic --penalty l2 --tol 1e-12 {LIMIT}"));
    for (rank, shard) in shards.into_iter().enumerate() {
        folder.write(&format!("part-{rank}"), shard);
        folder.run(&format!("convert part-{rank} --label y --missing zero -o store-{rank}")).text();
    }
    folder.fit(&format!("part-0 part-1 part-2 --label y --missing zero {flags}"));
    let (expected, folder) = (folder.weights("model"), folder.on_ranks(3));
    for data in ["part-{rank} --label y --missing zero", "store-{rank}"] {
        folder.fit(&format!("{data} {flags}"));
        let found = folder.weights("model");
        assert!(
            found.len() == 6 && found.iter().all(|(name, weight)| (weight - expected[name]).abs() < 1e-5),
            "{found:?}"
        );
    }
    folder.write("part-1", shards[0]);
    for (shard, fault) in
        [("y,town,age\n1,5,1\n", "shard 2 cannot be joined"), ("1 1:1\n", "only one of them is a table")]
    {
        folder.write("part-2", shard);
        folder.run(&format!("fit part-{{rank}} -o model {flags}")).fails(1, &[fault]);
    }
}

#[test]
fn the_other_solvers_spread_their_blocks_over_ranks() {
    let (folder, flags, optimum) =
        recorded("digits").into_iter().find(|case| case.1 == "--loss logistic --penalty l2").unwrap();
    let relaxed = "data --loss squared --solver sdca-admm --tol 1e-5 --blocks 3";
    let folder = folder.on_ranks(3);
    for solver in ["da-bcd --polish off", "admm"]
        .into_iter()
        .chain(CERTIFIED)
        .filter(|&solver| solver != "feature-admm")
    {
        certify(
            &folder,
            &format!("{flags} {LIMIT} --blocks 6 --solver {solver} --max-passes 100000"),
            1e-3,
            optimum,
        );
    }
    folder.run(&format!("fit data {LIMIT} --solver feature-admm")).fails(2, &["runs in one process"]);

    // Three blocks form the same ring in any order, so one row a rank is one row a block.
    let rows = Folder::with_data("1 1:1\n5 1:2\n4 1:5\n");
    let alone = rows.fit(&format!("{relaxed} --no-intercept"));
    write_shards_of_one_row(&rows);
    let spread =
        rows.on_ranks(3).fit(&format!("{} --no-intercept {LIMIT}", relaxed.replace("data", "part-{rank}")));
    assert!(
        (number(&spread["relaxed_objective"]) / number(&alone["relaxed_objective"]) - 1.0).abs() < 1e-5,
        "{alone} {spread}"
    );

    let folder = noisy_iris("iris-factors").on_ranks(2);
    assert_robust(
        &folder,
        &folder.fit(&format!("{ROBUST} {LIMIT} --noise-factor noise --delta 0.2")),
        conic("iris-factors"),
    );
}

fn write_shards_of_one_row(folder: &Folder) {
    folder
        .text("data")
        .lines()
        .enumerate()
        .for_each(|(rank, line)| folder.write(&format!("part-{rank}"), line));
}

#[test]
fn many_ranks_settle_an_intercept_without_polish() {
    let (folder, flags, optimum) = recorded("digits").swap_remove(0);
    certify(&folder.on_ranks(8), &format!("{flags} {LIMIT} --polish off --max-passes 2000"), 1e-3, optimum);
}

#[test]
fn ranks_agree_on_classes_weights_and_scales() {
    let (folder, flags, optimum) = recorded_in("class-optima.tsv", "").swap_remove(3);
    let weighted =
        "--loss multinomial --penalty l2 --standardize --class-weight balanced --precision f64 --tol 1e-7";
    let alone = folder.fit(&format!("data {weighted}"));
    write_shards(&folder, 3);
    // Stores of f64 stay so, though they are copied.
    (0..3).for_each(|rank| _ = folder.run(&format!("convert part-{rank} --precision f64")).text());
    let folder = folder.on_ranks(3);
    check_against(
        &folder,
        &format!("{flags} {LIMIT} --max-passes 100000"),
        1e-3,
        optimum,
        crate::classes::objective,
    );
    let spread = folder.fit(&format!("part-{{rank}}.bm {} {LIMIT}", weighted.replace("--precision f64", "")));
    assert!((number(&spread["primal"]) / number(&alone["primal"]) - 1.0).abs() < 2e-7, "{alone} {spread}");
}

#[test]
fn ranks_share_a_large_store_within_their_limits_and_continue_from_a_checkpoint() {
    let folder = Folder::new();
    Synthetic::new(140_000, 60_000, 200).write(fs::File::create(folder.path("data")).unwrap()).unwrap();
    folder.run("convert data -o store").text();
    let flags = "store --loss logistic --lambda 10 --mem-limit 34M --threads 1";
    let alone = folder.fit(&format!("{flags} --tol 1e-5"));
    let folder = folder.on_ranks(2);
    let report = folder.fit(flags);
    assert!(
        report["status"] == "converged"
            && report["rows"] == 140_000
            && number(&report["working_set_passes"]) > 0.0,
        "{report}"
    );
    assert!(number(&report["peak_rss_bytes"]) <= f64::from(34 << 20), "{report}");
    assert!(
        number(&report["dual"]) <= number(&alone["primal"])
            && number(&alone["dual"]) <= number(&report["primal"])
    );

    let unbroken = folder.read("model");
    let saving = format!("{flags} --checkpoint saved --checkpoint-every 1");
    folder.fit(&format!("{saving} --max-passes 2"));
    // As if the job had stopped after only the first rank had put its save in place.
    fs::rename(folder.path("saved/checkpoint-1"), folder.path("saved/checkpoint-1.next")).unwrap();
    folder.run(&format!("fit {saving} -o model")).fails(0, &["continuing from the checkpoint"]);
    assert!(folder.read("model") == unbroken);
    folder.on_ranks(1).run(&format!("fit {saving} -o model")).fails(1, &["another number of ranks"]);
}

#[test]
fn an_error_on_one_rank_ends_all_with_its_message() {
    let folder = Folder::with_fixture("digits-3-8.svm").on_ranks(3);
    write_shards(&folder, 3);
    folder.write("part-2", "3 1:1\n8 2:x\n");
    let fit = || folder.run(&format!("fit part-{{rank}} -o model {LIMIT}"));
    fit().fails(1, &["rank 2: part-2, line 2"]);
    fs::remove_file(folder.path("part-2")).unwrap();
    fit().fails(1, &["rank 2: cannot read part-2"]);
    assert!(!folder.path("model").exists());
    folder.run("fit data").fails(2, &["--mpi needs --mem-limit"]);
}

/// Of so many rows that each rank meets several batches, with a category and a fold that only the last rows have.
fn long_table() -> String {
    let row = |row: u64| {
        let (x, town) = ((row * 7919 % 1000) as f64 / 100.0, if row > 29_000 { 9 } else { row % 7 });
        let x_cell = if row % 50 == 3 { String::new() } else { x.to_string() };
        format!(
            "{},{x_cell},t{town},f{}\n",
            u8::from(x + town as f64 > (row * 104_729 % 16) as f64),
            row / 8000
        )
    };
    (0..30_000).map(row).fold("y,x,town,fold\n".to_owned(), |all, row| all + &row)
}

#[test]
fn every_command_gives_on_three_ranks_what_it_gives_on_one() {
    let (table, reading) = (long_table(), "--fold-column fold --missing mean");
    let outcomes = [1, 3].map(|ranks| {
        let folder = Folder::with_data(&table).on_ranks(ranks);
        let (header, rows) = table.split_once('\n').unwrap();
        fs::create_dir(folder.path("parts")).unwrap();
        for (part, rows) in rows.lines().collect::<Vec<_>>().chunks(7000).enumerate() {
            folder.write(&format!("parts/{part}.csv"), format!("{header}\n{}\n", rows.join("\n")));
        }
        let run = |command: &str| folder.run(&format!("{command} {LIMIT}"));
        run(&format!("convert data {reading} -o store")).text();
        folder.run("info store --verify").text();
        let mut numbers = Vec::new();
        for data in [format!("data {reading}"), format!("parts {reading}"), "store".into()] {
            let problem = "--loss logistic --penalty l2 --lambdas 300,3 --tol 1e-11 --json";
            let points = |command: &str| {
                run(&format!("{command} {data} {problem}")).json()["points"].as_array().unwrap().clone()
            };
            numbers.extend(
                points("cv -o model")
                    .iter()
                    .flat_map(|point| [number(&point["mean"]), number(&point["standard_error"])]),
            );
            numbers.extend(points("path").iter().map(|point| number(&point["primal"])));
        }
        for data in ["data", "parts", "store"] {
            let metrics = run(&format!("eval model {data} --json")).json();
            numbers.extend(["rows", "auc", "log_loss"].map(|name| number(&metrics[name])));
            numbers.extend(
                run(&format!("predict model {data} --output probability"))
                    .text()
                    .lines()
                    .map(|line| line.parse::<f64>().unwrap()),
            );
        }
        numbers
    });
    assert!(outcomes[0].len() == outcomes[1].len() && outcomes[0].len() > 90_000);
    for (place, (one, three)) in outcomes[0].iter().zip(&outcomes[1]).enumerate() {
        assert!((one / three - 1.0).abs() < 1e-4, "{place}: {one} {three}");
    }
}

#[test]
fn sorted_shards_take_few_more_passes_than_one_rank_and_keep_their_lines() {
    let folder = Folder::new();
    Synthetic::new(60_000, 60_000, 100).write(fs::File::create(folder.path("data")).unwrap()).unwrap();
    write_shards(&folder, 4);
    let flags = "--loss logistic --penalty l2 --polish off --mem-limit 64M --threads 1";
    let alone = folder.fit(&format!("data {flags}"));
    let folder = folder.on_ranks(4);
    for data in ["data", "part-{rank}"] {
        let report = folder.fit(&format!("{data} {flags}"));
        assert!(
            report["status"] == "converged" && number(&report["passes"]) <= 2.0 * number(&alone["passes"]),
            "{alone} {report}"
        );
        assert!(number(&report["dual"]) <= number(&alone["primal"]) && report["rows"] == 60_000);
    }
    (0..4).for_each(|rank| {
        folder.write(&format!("part-{rank}"), if rank == 2 { "1 1:1\n-4 1:2\n" } else { "2 1:1\n3 1:2\n" })
    });
    folder
        .run(&format!("fit part-{{rank}} -o model --loss poisson {LIMIT}"))
        .fails(1, &["part-2, line 2: the label is -4"]);
}

#[test]
fn no_output_replaces_the_input_of_another_rank() {
    let folder = Folder::with_fixture("digits-3-8.svm");
    folder.fit("data");
    let folder = folder.on_ranks(2);
    write_shards(&folder, 2);
    let before = folder.read("part-1");
    for command in ["fit", "convert", "cv", "predict model"] {
        folder.run(&format!("{command} part-{{rank}} -o part-1 {LIMIT}")).fails(2, &["is also an input"]);
    }
    assert!(folder.read("part-1") == before);
}

#[test]
fn parts_that_are_empty_or_have_a_blank_column_give_what_one_rank_does() {
    let (blank, full) = ("y,x,c\n1.5,1,\n2.5,,\n0.5,4,\n", "y,x,c\n1.1,1,a\n2.7,3,b\n0.2,4,a\n");
    for parts in [[blank, full], [full, blank], ["", full]] {
        let [one, two] = [1, 2].map(|ranks| {
            let folder = Folder::new().on_ranks(ranks);
            parts.iter().enumerate().for_each(|(place, part)| folder.write(&format!("part-{place}"), part));
            number(&folder.fit(&format!("part-0 part-1 --missing mean --penalty l2 --tol 1e-10 {LIMIT}"))["primal"])
        });
        assert!((one / two - 1.0).abs() < 1e-8, "{parts:?}: {one} {two}");
    }
}

#[test]
fn a_store_of_genotypes_with_fewer_chunks_than_ranks_is_shared() {
    let folder = Folder::with_fixture("v2/genotypes.bm");
    let alone = number(&folder.fit("data --tol 1e-9")["primal"]);
    let shared = number(&folder.on_ranks(2).fit(&format!("data --tol 1e-9 {LIMIT}"))["primal"]);
    assert!((alone / shared - 1.0).abs() < 1e-6, "{alone} {shared}");
}

#[test]
fn a_lone_rank_among_many_tasks_of_slurm_is_warned_of() {
    for (ranks, tasks, is_warned) in [(1, "4", true), (1, "1", false), (2, "2", false)] {
        let folder = Folder::with_fixture("iris.svm").on_ranks(ranks);
        let mut command = folder.command(&format!("convert data -o store {LIMIT}"));
        let ran = Ran::of(command.env("SLURM_STEP_NUM_TASKS", tasks).output().unwrap());
        assert_eq!(
            (ran.code, ran.stderr.contains("Slurm has 4 tasks")),
            (Some(0), is_warned),
            "{}",
            ran.stderr
        );
    }
}

#[test]
fn ranks_learn_the_terms_that_one_process_does() {
    let (folder, table) = (Folder::new(), crate::formulas::notes(900));
    let lines: Vec<_> = table.split_inclusive('\n').collect();
    folder.write("data", &table);
    // Only the second shard shows that the month is first.
    folder.write("part-0", lines[..200].concat());
    folder.write("part-1", [&lines[..1], &lines[200..]].concat().concat());
    let flags =
        format!("--formula {} --loss squared --penalty l2 --tol 1e-11 {LIMIT}", crate::formulas::LEARNING);
    folder.fit(&format!("data {flags}"));
    let (expected, folder) = (folder.weights("model"), folder.on_ranks(2));
    for data in ["data", "part-{rank}", "part-0 part-1"] {
        folder.fit(&format!("{data} {flags}"));
        crate::support::assert_same_weights(&folder.weights("model"), &expected, data);
    }
}

#[test]
fn ranks_absorb_effects_share_risk_sets_and_keep_queries_whole() {
    for name in ["panel.csv", "lifetimes.csv"] {
        crate::recorded::assert_recorded_estimates(&Folder::with_fixture(name).on_ranks(2), name, LIMIT);
    }
    crate::recorded::assert_recorded_optima(&Folder::with_fixture("searches.svm").on_ranks(2), LIMIT);
}
