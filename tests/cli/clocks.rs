//! No read or write goes round the timed door. The kernel's own count of bytes is the witness.

use crate::support::{Folder, number};
use crate::synthetic::Synthetic;

/// For the libraries that are loaded, the files under /proc, the store's header and the model.
const OTHER_BYTES: f64 = 200e3;

#[test]
fn the_clocks_see_every_byte_that_the_kernel_counts() {
    let folder = Folder::with_data(Synthetic::new(100_000, 300, 10).text());
    folder.run("convert data -o store").text();
    for flags in [
        "--standardize --class-weight balanced",
        "--loss hinge --checkpoint saved --checkpoint-every 1",
        "--solver feature-admm",
        "--solver admm --loss squared",
    ] {
        // A shell's counts take in those of the children that it has waited for.
        let script = format!(
            "bmtrain fit store {flags} --mem-limit 24M --max-passes 8 -o model --report report; cat /proc/$$/io; true"
        );
        let counts = folder.shell(&script).text();
        let moved = counts.lines().filter_map(|line| line[1..].strip_prefix("char: ")?.parse::<f64>().ok());
        let report: serde_json::Value = serde_json::from_str(&folder.text("report")).unwrap();
        let (moved, timed) = (moved.sum::<f64>(), number(&report["io_bytes"]));
        assert!(
            timed > 20.0 * OTHER_BYTES && (0.0..OTHER_BYTES).contains(&(moved - timed)),
            "{flags}: {moved} {timed}"
        );
    }
}
