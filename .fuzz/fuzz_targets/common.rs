//! Opens bytes as data and trains on them. Any error is fine; a panic, a hang or a model with NaN is not.

use bmtrain::{Dataset, Loss, Penalty, Problem, Resources, Settings};

pub fn open_and_train(bytes: &[u8]) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), bytes).unwrap();
    let (mut resources, mut settings) = (Resources::default(), Settings::default());
    (resources.mem_limit, resources.threads, resources.work_dir) = (Some(16 << 20), Some(1), Some(std::env::temp_dir()));
    settings.max_passes = Some(4);
    let Ok(data) = Dataset::open(file.path(), &resources) else { return };
    for loss in [Loss::Squared, Loss::Logistic] {
        if let Ok(fit) = bmtrain::fit(&data, &Problem::new(loss, Penalty::L1), &settings) {
            assert!(fit.report.primal.is_finite() && fit.model.weights().flat_map(|(_, weights)| weights).all(|weight| weight.is_finite()));
            return;
        }
    }
}
