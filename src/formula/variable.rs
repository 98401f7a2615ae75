//! One column or call of a formula, of which terms are products.

use super::arguments::Arguments;
use super::expression::Find;
use super::functions::{FUNCTIONS, function, unknown_function};
use super::syntax::{Argument, Kind, Node};
use super::{Curve, Expression, Fault, Words};

pub(crate) struct Variable {
    /// As it was written.
    pub name: String,
    pub operand: Operand,
    pub recipe: Recipe,
}

pub(crate) enum Operand {
    Column(usize),
    /// With its text.
    Computed(String, Expression),
}

/// What becomes of the operand.
pub(crate) enum Recipe {
    Plain,
    Offset,
    Levels { reference: Option<String>, min_count: u64 },
    Curve(Curve),
    Words(Words),
}

/// A function that makes a whole term, and so cannot stand inside another.
struct Maker {
    name: &'static str,
    /// Those after the operand, in the order that they have without their names.
    parameters: &'static [&'static str],
    make: fn(&Arguments) -> Result<Recipe, Fault>,
}

const LEVELS: Maker = Maker {
    name: "C",
    parameters: &["ref", "min_count"],
    make: |given| {
        Ok(Recipe::Levels {
            reference: given.label("ref")?,
            min_count: given.count("min_count", 1, u32::MAX)?.unwrap_or(1).into(),
        })
    },
};

const MAKERS: [Maker; 7] = [
    LEVELS,
    Maker { name: "factor", ..LEVELS },
    Maker {
        name: "bins",
        parameters: &["count", "edges"],
        make: |given| Curve::bins(given).map(Recipe::Curve),
    },
    Maker { name: "bs", parameters: &["df", "knots"], make: |given| Curve::bs(given).map(Recipe::Curve) },
    Maker { name: "ns", parameters: &["df", "knots"], make: |given| Curve::ns(given).map(Recipe::Curve) },
    Maker {
        name: "text",
        parameters: &["ngrams", "min_count", "chars"],
        make: |given| Words::new(given).map(Recipe::Words),
    },
    Maker { name: "offset", parameters: &[], make: |_| Ok(Recipe::Offset) },
];

pub(super) fn learns(side: &Node) -> bool {
    side.any(&|node| match &node.kind {
        Kind::Call(name, arguments) => match function(name) {
            Some(function) => function.takes_dates,
            None if ["Surv", "strata"].contains(&&**name) => false,
            None => arguments.len() > 1 || !["C", "factor", "offset"].contains(&&**name),
        },
        _ => false,
    })
}

impl Variable {
    pub(super) fn of(node: &Node, text: &str, find: Find) -> Result<Self, Fault> {
        let written = |node: &Node| text[node.span.clone()].to_owned();
        let operand_of = |node: &Node| match &node.kind {
            Kind::Name(name) => find(name).map(Operand::Column).map_err(|cause| node.fault(cause)),
            _ => Ok(Operand::Computed(written(node), Expression::of(node, find)?)),
        };
        let (operand, recipe) = match &node.kind {
            Kind::Call(name, arguments) => {
                match (MAKERS.iter().find(|maker| maker.name == name), function(name)) {
                    (Some(maker), _) => {
                        let [Argument { name: None, value }, rest @ ..] = &arguments[..] else {
                            return Err(node.fault(format!("{name} takes a column first")));
                        };
                        (
                            operand_of(value)?,
                            (maker.make)(&Arguments::new(node, maker.name, maker.parameters, rest)?)?,
                        )
                    }
                    (_, Some(own)) if own.gives_categories => {
                        (operand_of(node)?, Recipe::Levels { reference: None, min_count: 1 })
                    }
                    (_, Some(_)) => (operand_of(node)?, Recipe::Plain),
                    _ => {
                        let known =
                            FUNCTIONS.iter().map(|own| own.name).chain(MAKERS.iter().map(|own| own.name));
                        return Err(node.fault(unknown_function(name, "", known)));
                    }
                }
            }
            Kind::Name(_) => (operand_of(node)?, Recipe::Plain),
            Kind::Text(_) => {
                return Err(node.fault("a column's name goes in `backticks`, not in quotation marks"));
            }
            _ => return Err(node.fault("expected a column or a function; arithmetic goes inside I()")),
        };
        if matches!((&operand, &recipe), (Operand::Computed(..), Recipe::Words(_))) {
            return Err(node.fault("text takes the name of a column"));
        }
        Ok(Self { name: written(node), operand, recipe })
    }

    /// A number that is worked out even if it is a column as it stands, which may then hold truth values.
    pub(super) fn computed(node: &Node, text: &str, find: Find) -> Result<Self, Fault> {
        let name = text[node.span.clone()].to_owned();
        Ok(Self {
            operand: Operand::Computed(name.clone(), Expression::of(node, find)?),
            name,
            recipe: Recipe::Plain,
        })
    }

    /// After the bar, even a column of numbers is a category.
    pub(super) fn absorbed(node: &Node, text: &str, find: Find) -> Result<Self, Fault> {
        let own = Self::of(node, text, find)?;
        let recipe = Recipe::Levels { reference: None, min_count: 1 };
        match own.recipe {
            Recipe::Plain => Ok(Self { name: format!("C({})", own.name), recipe, ..own }),
            Recipe::Levels { reference: None, min_count: 1 } => Ok(own),
            _ => Err(node.fault("only a plain category can be absorbed, such as a column or year(date)")),
        }
    }

    /// The columns that it reads.
    pub fn columns(&self) -> Vec<usize> {
        match &self.operand {
            &Operand::Column(column) => vec![column],
            Operand::Computed(_, expression) => expression.leaves().iter().map(|leaf| leaf.column).collect(),
        }
    }
}
