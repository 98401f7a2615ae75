//! The manual stays true of the program.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::support::{Folder, fixture};

const COMMANDS: [&str; 11] =
    ["fit", "convert", "predict", "eval", "export", "info", "path", "cv", "ball", "compare", "completions"];

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn page(name: &str) -> String {
    fs::read_to_string(root().join(name)).unwrap()
}

fn files_in(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let found = paths.flat_map(|path| if path.is_dir() { files_in(&path, extension) } else { vec![path] });
    found.filter(|path| path.extension().is_some_and(|own| own == extension)).collect()
}

fn pages() -> Vec<(PathBuf, String)> {
    let paths = files_in(&root().join("docs"), "md").into_iter().chain([root().join("README.md")]);
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

fn flags_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !(c.is_ascii_alphanumeric() || c == '-'));
    words
        .filter(|word| {
            word.strip_prefix("--").is_some_and(|name| name.starts_with(|c: char| c.is_ascii_lowercase()))
        })
        .collect()
}

#[test]
fn the_manual_and_the_help_have_the_same_flags() {
    let help: String =
        COMMANDS.map(|command| Folder::new().run(&format!("{command} --help")).text()).concat();
    let manual: String = pages().into_iter().map(|(_, text)| text).collect();
    // Lines for cargo, Open MPI and Slurm have flags of their own.
    let manual: String = manual
        .split_inclusive('\n')
        .filter(|line| !line.contains("cargo ") && !line.contains("`mpirun`") && !line.starts_with("#SBATCH"))
        .collect();
    assert_eq!(flags_in(&help).symmetric_difference(&flags_in(&manual)).collect::<Vec<_>>(), [&""; 0]);
}

#[test]
fn the_reference_names_every_command_choice_and_field() {
    let (folder, reference) = (Folder::with_fixture("iris.svm"), page("docs/cli.md"));
    assert!(COMMANDS.iter().all(|command| reference.contains(&format!("`{command} "))));
    for (flag, name) in [
        ("fit data --loss", "cli"),
        ("fit data --penalty", "cli"),
        ("compare data --solvers", "solvers"),
        ("cv data --metric", "modelling"),
    ] {
        let (refusal, text) = (folder.run(&format!("{flag} ?")).stderr, page(&format!("docs/{name}.md")));
        let choices = refusal.split("[possible values: ").nth(1).unwrap().split(']').next().unwrap();
        choices
            .split(',')
            .for_each(|choice| assert!(text.contains(&format!("`{}`", choice.trim())), "{choice}"));
    }
    let report = folder.fit("data --test data");
    for field in [&report, &report["seconds"], &report["phases"][0]]
        .into_iter()
        .flat_map(|part| part.as_object().unwrap().keys())
    {
        assert!(reference.contains(&format!("`{field}`")), "{field}");
    }
}

#[test]
fn every_command_in_the_manual_runs() {
    let folder = Folder::new();
    for name in ["data.svm", "test.svm", "new.svm"] {
        folder.write(name, fs::read(fixture("digits-3-8.svm")).unwrap());
    }
    for name in ["policies.csv", "remarks.csv", "panel.csv", "lifetimes.csv", "searches.svm"] {
        folder.write(name, fs::read(fixture(name)).unwrap());
    }
    folder.write("batches.csv", "failed_share,parts,heat\n0.1,20,1\n0.25,8,2\n0.6,10,3\n");
    folder.write("noise.txt", "20:0.1\n");
    for name in ["sales.csv", "points.csv"] {
        folder.write(name, "id,revenue,visits\n1,2.5,3\n2,4,8\n3,1,2\n");
    }
    folder.shell("gzip < data.svm > part-1.gz && bmtrain convert data.svm -o data.bm && bmtrain fit data.bm -o model").text();
    let main_job = page("README.md")
        .lines()
        .find_map(|line| line.strip_prefix("cargo run --release -- "))
        .unwrap()
        .to_owned();
    let mut commands =
        vec![format!("bmtrain {} -o other", main_job.replace("fixtures/", &fixture("").to_string_lossy()))];
    for (_, text) in pages() {
        commands.extend(
            text.lines()
                .map(|line| line.trim().trim_start_matches("$ "))
                .filter(|line| {
                    line.starts_with("zcat ")
                        || COMMANDS.iter().any(|command| line.starts_with(&format!("bmtrain {command} ")))
                })
                .map(Into::into),
        );
    }
    assert!(commands.len() > 12);
    for command in commands {
        let limit = if command.contains("compare") { " --max-passes 20" } else { "" };
        let ran = folder.shell(&format!("{command}{limit}"));
        assert_eq!(ran.code, Some(0), "{command}: {}", ran.stderr);
    }
}

#[test]
fn every_link_leads_somewhere() {
    let anchor = |heading: &str| {
        heading
            .trim_start_matches(['#', ' '])
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !(c.is_alphanumeric() || c == '-'), "")
    };
    for (path, text) in pages() {
        for link in text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, section) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                Ok(text.clone())
            } else {
                fs::read_to_string(path.with_file_name(file))
            };
            let has_section = |target: String| {
                section.is_empty()
                    || target.lines().any(|line| line.starts_with('#') && anchor(line) == section)
            };
            assert!(target.is_ok_and(has_section), "{}: {link}", path.display());
        }
    }
}

#[test]
fn every_help_has_an_example_and_the_short_one_of_fit_fills_one_screen() {
    let help = |arguments: &str| Folder::new().run(arguments).text();
    assert!(
        COMMANDS
            .iter()
            .all(|command| help(&format!("{command} --help")).contains(&format!("  bmtrain {command} ")))
    );
    let brief = help("fit -h");
    assert!(brief.lines().count() < 24 && brief.lines().all(|line| line.len() <= 80), "{brief}");
    assert!(flags_in(&brief).is_subset(&flags_in(&help("fit --help"))));
}
