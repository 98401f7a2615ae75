//! The manual stays true of the program.

use std::path::Path;

use crate::support::Folder;

#[test]
fn the_manual_names_every_flag() {
    let docs = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let manual: String = docs.map(|page| std::fs::read_to_string(page).unwrap()).collect();
    for command in ["fit", "convert", "predict", "eval", "export", "info", "path", "cv", "ball", "compare"] {
        let help = Folder::new().run(&format!("{command} --help")).text();
        let words = help.split(|c: char| !(c.is_ascii_alphanumeric() || c == '-'));
        for flag in words.filter(|word| word.starts_with("--")) {
            assert!(manual.contains(flag), "{command} {flag}");
        }
    }
}
