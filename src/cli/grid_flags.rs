//! The flags that say which lambdas to fit.

use clap::Args;

use crate::error::Result;
use crate::select::Grid;

#[derive(Args)]
#[command(next_help_heading = "Lambdas")]
pub(super) struct GridFlags {
    /// How many, evenly spaced in their logarithms [default: 20; cv adds more where they matter]
    #[arg(long, value_name = "N")]
    points: Option<usize>,

    /// The first [default: the least that gives no weights; under l2, one that gives nearly none]
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    lambda_max: Option<f64>,

    /// The last [default: a thousandth of the first; under l2, 0.1 or less; cv goes lower where that matters]
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    lambda_min: Option<f64>,

    /// These and no others, with commas between
    #[arg(long, value_name = "X,Y", value_delimiter = ',', allow_negative_numbers = true, conflicts_with_all = ["points", "lambda_max", "lambda_min"])]
    lambdas: Vec<f64>,
}

impl GridFlags {
    pub fn grid(&self) -> Result<Grid> {
        let grid = match &self.lambdas[..] {
            [] => Grid::Spaced { points: self.points, largest: self.lambda_max, smallest: self.lambda_min },
            given => Grid::Given(given.to_vec()),
        };
        grid.validate().map(|()| grid)
    }
}
