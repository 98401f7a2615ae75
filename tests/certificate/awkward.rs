//! Small problems with all that rounding dislikes.

use std::fmt::Write;
use std::path::Path;

use bmtrain::{Conversion, Dataset, Loss, Penalty, Polish, Precision, Problem, Resources, Settings, Solver};
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_pcg::Pcg64Mcg;

#[derive(Debug)]
pub struct Row {
    pub label: f64,
    pub weight: f64,
    pub values: Vec<f64>,
}

#[derive(Debug)]
pub struct Case {
    pub rows: Vec<Row>,
    pub problem: Problem,
    pub classifies: bool,
    /// For the robust SVM, the rows of each row's factor times kappa.
    pub noise: Vec<Vec<Vec<f64>>>,
}

/// 1, or with the chance `share` anything from 1e-30 to 1e30.
fn scale(random: &mut Pcg64Mcg, share: f64) -> f64 {
    let reach = *[3.0, 12.0, 30.0].choose(random).unwrap();
    if random.random_bool(share) { 10f64.powf(random.random_range(-reach..reach)) } else { 1.0 }
}

fn column(random: &mut Pcg64Mcg, len: usize, earlier: &[Vec<f64>]) -> Vec<f64> {
    let (size, centre) = (scale(random, 0.3), scale(random, 0.15) - 1.0);
    let mut values: Vec<f64> = match (random.random_range(0..10), earlier.choose(random)) {
        (0, _) => vec![size; len],
        (1, Some(other)) => other.clone(),
        (2, _) => (0..len).map(|_| size * f64::from(random.random_range(0..2))).collect(),
        _ => (0..len).map(|_| centre + size * random.random_range(-1.0..1.0)).collect(),
    };
    if random.random_bool(0.2) {
        values[random.random_range(0..len)] = scale(random, 1.0) * [-1.0, 1.0].choose(random).unwrap();
    }
    values
}

/// Factors, bounds, and now and then no penalty at all.
fn draw_terms(random: &mut Pcg64Mcg, features: usize, problem: &mut Problem) {
    problem.lambda *= f64::from(random.random_bool(0.8));
    for name in (1..=features).map(|index| index.to_string()) {
        let (factor, width) = (scale(random, 0.7) * f64::from(random.random_bool(0.7)), scale(random, 0.3));
        let lower = width * [-1.0, -0.5, 0.0, 1.0].choose(random).unwrap();
        for (part, value) in [
            (&mut problem.penalty_factors, factor),
            (&mut problem.lower, lower),
            (&mut problem.upper, lower + width),
        ] {
            part.named.extend(random.random_bool(0.35).then(|| (name.clone(), value)));
        }
    }
}

impl Case {
    pub fn draw(random: &mut Pcg64Mcg) -> Self {
        let (len, width) = (random.random_range(4..20), scale(random, 0.2));
        let regressions = [
            Loss::Squared,
            Loss::Huber(width),
            Loss::Quantile(0.8),
            Loss::EpsilonInsensitive(width / 8.0),
            Loss::SquaredEpsilonInsensitive(width / 8.0),
            Loss::Poisson,
            Loss::Gamma,
            Loss::Tweedie(1.3),
        ];
        let classifiers = [
            Loss::Logistic,
            Loss::Hinge,
            Loss::SquaredHinge,
            Loss::SmoothedHinge,
            Loss::Multinomial,
            Loss::CrammerSinger,
        ];
        let classifies = random.random_bool(0.55);
        let loss = *if classifies { &classifiers[..] } else { &regressions[..] }.choose(random).unwrap();
        let penalties = [
            Penalty::L1,
            Penalty::L1,
            Penalty::L2,
            Penalty::L2,
            Penalty::ElasticNet(0.5),
            Penalty::GroupLasso,
        ];
        let mut problem = Problem::new(loss, *penalties.choose(random).unwrap());
        (problem.lambda, problem.intercept) = (scale(random, 0.3), random.random_bool(0.7));

        let mut columns = Vec::new();
        for _ in 0..random.random_range(1..5) {
            columns.push(column(random, len, &columns));
        }
        if problem.penalty != Penalty::GroupLasso && random.random_bool(0.35) {
            draw_terms(random, columns.len(), &mut problem);
        }
        let (mut amounts, classes) = (column(random, len, &columns), random.random_range(2..4));
        if matches!(loss, Loss::Poisson | Loss::Gamma | Loss::Tweedie(_)) {
            let least = if loss == Loss::Gamma { 1e-30 } else { 0.0 };
            amounts.iter_mut().for_each(|amount| *amount = amount.abs().max(least));
            amounts[0] = amounts[0].max(1e-30);
        }
        let (common, odd_share) = (scale(random, 0.15), *[0.0, 0.0, 0.1, 0.5].choose(random).unwrap());
        let row = |place: usize| Row {
            label: if classifies { (place % classes) as f64 } else { amounts[place] },
            weight: if place >= classes && random.random_bool(odd_share / 2.0) {
                0.0
            } else {
                (common * scale(random, odd_share)).clamp(1e-30, 1e30)
            },
            values: columns.iter().map(|column| column[place]).collect(),
        };
        Self { rows: (0..len).map(row).collect(), problem, classifies, noise: Vec::new() }
    }

    /// Makes it a robust SVM, whose noise is written to `folder`.
    pub fn with_noise(mut self, random: &mut Pcg64Mcg, folder: &Path) -> Self {
        let (mut problem, features) = (Problem::new(Loss::Hinge, Penalty::L2), self.rows[0].values.len());
        (problem.lambda, problem.intercept) = (scale(random, 0.3), self.problem.intercept);
        let (is_factor, (delta, kappa), mut text) =
            (random.random_bool(0.5), *[(0.5, 1.0), (0.2, 2.0)].choose(random).unwrap(), String::new());
        let sizes: Vec<f64> = (0..features)
            .map(|feature| self.rows[0].values[feature].abs() * 0.1 * scale(random, 0.2))
            .collect();
        for (place, row) in self.rows.iter_mut().enumerate() {
            (row.label, row.weight) =
                ((place % 2) as f64, if place < 2 && row.weight == 0.0 { 1.0 } else { row.weight });
            let mut draw = || {
                sizes
                    .iter()
                    .map(|size| size * random.random_range(if is_factor { -1.0 } else { 0.0 }..1.0))
                    .collect::<Vec<_>>()
            };
            let parts = if is_factor { vec![draw(), draw()] } else { vec![draw()] };
            let pairs = |part: &Vec<f64>| {
                (1..).zip(part).map(|(index, value)| format!(" {index}:{value:e}")).collect::<String>()
            };
            writeln!(text, "{}", parts.iter().map(pairs).collect::<Vec<_>>().join(" |")).unwrap();
            let diagonal = (0..features)
                .map(|own| (0..features).map(|other| f64::from(own == other) * parts[0][own]).collect());
            let factor: Vec<Vec<f64>> = if is_factor { parts.clone() } else { diagonal.collect() };
            self.noise
                .push(factor.iter().map(|part| part.iter().map(|value| kappa * value).collect()).collect());
        }
        std::fs::write(folder.join("noise"), text).unwrap();
        if is_factor {
            problem.set_noise_factor(folder.join("noise"), delta)
        } else {
            problem.set_deviations(folder.join("noise"), delta)
        }
        Self { problem, classifies: true, ..self }
    }

    pub fn keeps_a_weight_from_zero(&self) -> bool {
        self.problem.lower.named.iter().any(|own| own.1 > 0.0)
            || self.problem.upper.named.iter().any(|own| own.1 < 0.0)
    }

    pub fn open(&self, folder: &Path) -> bmtrain::Result<Dataset> {
        let (mut text, mut conversion, mut resources) =
            (String::new(), Conversion::default(), Resources::default());
        for row in &self.rows {
            write!(text, "{:?}", row.label).unwrap();
            (1..).zip(&row.values).for_each(|(index, value)| write!(text, " {index}:{value:e}").unwrap());
            text.push('\n');
        }
        std::fs::write(folder.join("data"), text).unwrap();
        if self.rows.iter().any(|row| row.weight != 1.0) {
            let weights: String = self.rows.iter().map(|row| format!("{:e}\n", row.weight)).collect();
            std::fs::write(conversion.row_weights.insert(folder.join("weights")), weights).unwrap();
        }
        conversion.precision = Precision::F64;
        (resources.mem_limit, resources.threads, resources.work_dir) =
            (Some(32 << 20), Some(1), Some(folder.into()));
        Dataset::open_with(&[folder.join("data")], &conversion, &resources)
    }
}

/// For any solver that has a bound.
pub fn draw_settings(random: &mut Pcg64Mcg) -> Settings {
    use Solver::*;
    let others = [
        DaBcdPublished,
        DBcd,
        Admm,
        BcAdmm,
        SampledAdmm,
        Cocoa,
        ConsensusPd,
        LinConsensusPd,
        Proximal1Pd,
        Proximal2Pd,
        DistSdca,
        FeatureAdmm,
    ];
    let mut settings = Settings::default();
    settings.solver = if random.random_bool(0.3) { DaBcd } else { *others.choose(random).unwrap() };
    settings.polish = *[Polish::Off, Polish::Auto].choose(random).unwrap();
    settings.eta = random.random_bool(0.5).then(|| scale(random, 1.0));
    settings.rho = random.random_bool(0.2).then(|| scale(random, 1.0));
    (settings.tol, settings.blocks) = (*[1e-3, 1e-8, 0.0].choose(random).unwrap(), random.random_range(1..3));
    settings.max_passes = Some(random.random_range(2..90));
    settings
}
