//! The algebra that turns `a * b - a` into a list of terms, as Wilkinson and Rogers (1973) and R have it.

use std::collections::{HashMap, HashSet};

use super::expression::Find;
use super::syntax::{Argument, Kind, Node, parse};
use super::{Fault, Operand, Reading, Recipe, Variable};

pub(crate) const MOST_FACTORS: usize = 8;
const MOST_PRODUCTS: usize = 10_000;
const MOST_ABSORBED: usize = 100;
pub(super) const SURVIVAL: &str = "Surv";

/// The places of its variables, in the order in which they were written.
type Term = Vec<usize>;

pub(crate) struct Formula {
    pub variables: Vec<Variable>,
    /// The variable on the left.
    pub label: Option<usize>,
    /// With `Surv(time, event)` there, the label is the event, and this the time.
    pub duration: Option<usize>,
    /// Those in `strata()`.
    pub strata: Vec<usize>,
    pub offsets: Vec<usize>,
    /// Those of fewer variables first, and otherwise as they were written.
    pub terms: Vec<Term>,
    /// Those after the bar, whose variables are all categories.
    pub absorbed: Vec<Term>,
    pub has_intercept: bool,
}

struct Builder<'a> {
    formula: Formula,
    text: &'a str,
    find: Find<'a>,
    /// By a column's place, or by a call's text without its spaces.
    known: HashMap<String, usize>,
    /// What a dot stands for.
    others: Vec<usize>,
}

fn sorted(term: &Term) -> Term {
    let mut term = term.clone();
    term.sort_unstable();
    term
}

fn distinct(terms: impl IntoIterator<Item = Term>) -> Vec<Term> {
    let mut seen = HashSet::new();
    terms.into_iter().filter(|term| seen.insert(sorted(term))).collect()
}

fn products(node: &Node, left: &[Term], right: &[Term]) -> Result<Vec<Term>, Fault> {
    if left.len() * right.len() > MOST_PRODUCTS {
        return Err(node.fault(format!("this makes more than {MOST_PRODUCTS} products")));
    }
    let join = |one: &Term, other: &Term| {
        Vec::from_iter(one.iter().chain(other.iter().filter(|variable| !one.contains(variable))).copied())
    };
    let all = distinct(left.iter().flat_map(|one| right.iter().map(|other| join(one, other))));
    if all.iter().any(|term| term.len() > MOST_FACTORS) {
        return Err(node.fault(format!("a product can have at most {MOST_FACTORS} factors")));
    }
    Ok(all)
}

impl Formula {
    /// A dot stands for the columns that are `spare`, unless the formula has another use for them.
    pub fn parse(
        text: &str,
        names: &[String],
        find: Find,
        spare: &dyn Fn(usize) -> bool,
    ) -> Result<Self, Fault> {
        let [left, Some(right)] = parse(text)? else { unreachable!("a formula has a right side") };
        let formula = Self {
            variables: Vec::new(),
            label: None,
            duration: None,
            strata: Vec::new(),
            offsets: Vec::new(),
            terms: Vec::new(),
            absorbed: Vec::new(),
            has_intercept: true,
        };
        let mut builder = Builder { formula, text, find, known: HashMap::new(), others: Vec::new() };
        let mut of_label = Vec::new();
        if let Some(left @ Node { kind: Kind::Call(name, arguments), .. }) = &left
            && name == SURVIVAL
        {
            let [Argument { name: None, value: time }, Argument { name: None, value: event }] =
                &arguments[..]
            else {
                return Err(
                    left.fault("Surv takes two arguments, a time and an event; late entry and intervals are not supported")
                );
            };
            let [time, event] =
                [Variable::computed(time, text, find)?, Variable::computed(event, text, find)?];
            of_label = [time.columns(), event.columns()].concat();
            (builder.formula.duration, builder.formula.label) = (Some(0), Some(1));
            builder.formula.variables.extend([time, event]);
        } else if let Some(left) = &left {
            let label = Variable::of(left, text, find)?;
            if !matches!(label.recipe, Recipe::Plain) {
                return Err(left.fault("the label must be a column, or a number made from columns"));
            }
            of_label = label.columns();
            builder.formula.label = Some(builder.add(left)?);
        }
        let right = match right.kind {
            Kind::Chain(terms, rest) if rest[0].0 == "|" => {
                if let Some((_, extra)) = rest.get(1) {
                    return Err(
                        extra.fault("only one | may stand between terms, and instruments are not supported")
                    );
                }
                builder.formula.absorbed = distinct(builder.absorbed_in(&rest[0].1)?);
                *terms
            }
            _ => right,
        };
        let mut terms = builder.terms_of(&right, Some(true))?;
        if right.any(&|node| matches!(node.kind, Kind::Dot)) {
            // As in R, a column stays beside its own powers and logarithms.
            let mut taken: HashSet<usize> = of_label.into_iter().collect();
            taken.extend(builder.formula.variables.iter().flat_map(columns_taken_by));
            taken.extend(
                builder.formula.strata.iter().flat_map(|&own| builder.formula.variables[own].columns()),
            );
            for column in (0..names.len()).filter(|column| spare(*column) && !taken.contains(column)) {
                let variable = Variable {
                    name: names[column].clone(),
                    operand: Operand::Column(column),
                    recipe: Recipe::Plain,
                };
                let place = builder.register(variable);
                builder.others.push(place);
            }
            terms = builder.terms_of(&right, Some(true))?;
        }
        let mut formula = builder.formula;
        if terms.iter().flatten().any(|&variable| Some(variable) == formula.label) {
            return Err(right.fault("the label cannot be a term too"));
        } else if formula.duration.is_some() && !formula.absorbed.is_empty() {
            return Err(
                right.fault("Surv absorbs no effects; strata() gives each level a baseline of its own")
            );
        } else if formula.absorbed.len() > MOST_ABSORBED {
            return Err(right.fault(format!("at most {MOST_ABSORBED} terms can be absorbed")));
        } else if terms.iter().any(|term| formula.absorbed.iter().any(|own| sorted(own) == sorted(term))) {
            return Err(right.fault("a term that is absorbed cannot stand before the | too"));
        }
        // The effects hold an intercept, whatever the other terms say.
        formula.has_intercept |= !formula.absorbed.is_empty();
        terms.sort_by_key(Vec::len);
        formula.terms = terms;
        Ok(formula)
    }
}

/// Those that would make no sense as they are, beside this use of them.
fn columns_taken_by(variable: &Variable) -> Vec<usize> {
    match (&variable.recipe, &variable.operand) {
        (Recipe::Offset | Recipe::Words(_), _) | (Recipe::Levels { .. }, Operand::Column(_)) => {
            variable.columns()
        }
        (_, Operand::Computed(_, expression)) => expression
            .leaves()
            .into_iter()
            .filter(|leaf| leaf.reading == Reading::Date)
            .map(|leaf| leaf.column)
            .collect(),
        _ => Vec::new(),
    }
}

impl Builder<'_> {
    fn add(&mut self, node: &Node) -> Result<usize, Fault> {
        Ok(self.register(Variable::of(node, self.text, self.find)?))
    }

    fn register(&mut self, variable: Variable) -> usize {
        let key = match (&variable.operand, &variable.recipe) {
            (Operand::Column(column), Recipe::Plain) => column.to_string(),
            _ if variable.name.contains(['`', '\'', '"']) => variable.name.clone(),
            _ => variable.name.split_whitespace().collect(),
        };
        *self.known.entry(key).or_insert_with(|| {
            self.formula.variables.push(variable);
            self.formula.variables.len() - 1
        })
    }

    /// A sum of categories and their products, which fixest writes with `^`.
    fn absorbed_in(&mut self, node: &Node) -> Result<Vec<Term>, Fault> {
        let Kind::Chain(first, rest) = &node.kind else {
            return Ok(vec![vec![self.register(Variable::absorbed(node, self.text, self.find)?)]]);
        };
        let mut terms = self.absorbed_in(first)?;
        for (operator, operand) in rest {
            let right = self.absorbed_in(operand)?;
            terms = match *operator {
                "+" => [terms, right].concat(),
                ":" | "^" => products(operand, &terms, &right)?,
                _ => {
                    return Err(
                        operand.fault("absorbed terms are joined by +, and their categories by : or ^")
                    );
                }
            };
        }
        Ok(terms)
    }

    /// `is_added` says whether they are added to the model or taken from it, and is None inside a product.
    fn terms_of(&mut self, node: &Node, is_added: Option<bool>) -> Result<Vec<Term>, Fault> {
        Ok(match (&node.kind, is_added) {
            (&Kind::Number(number @ (0.0 | 1.0)), Some(is_added)) => {
                self.formula.has_intercept = is_added == (number == 1.0);
                Vec::new()
            }
            (Kind::Call(name, arguments), _) if name == "strata" => {
                if self.formula.duration.is_none() || is_added != Some(true) || arguments.is_empty() {
                    return Err(
                        node.fault("strata takes columns, and is added to the terms of Surv(time, event)")
                    );
                }
                for Argument { value, .. } in arguments {
                    let variable = self.register(Variable::absorbed(value, self.text, self.find)?);
                    if !self.formula.strata.contains(&variable) {
                        self.formula.strata.push(variable);
                    }
                }
                Vec::new()
            }
            (Kind::Call(name, _), _) if name == "cluster" => {
                return Err(
                    node.fault("a cluster is no term; give --standard-errors cluster --cluster COLUMN")
                );
            }
            (Kind::Dot, _) => self.others.iter().map(|&variable| vec![variable]).collect(),
            (Kind::Prefix('+', operand), _) => self.terms_of(operand, is_added)?,
            (Kind::Prefix('-', operand), Some(is_added)) => {
                self.terms_of(operand, Some(!is_added)).map(|_| Vec::new())?
            }
            (Kind::Chain(first, rest), _) => {
                let is_sum = matches!(rest[0].0, "+" | "-");
                let mut terms = self.terms_of(first, is_added.filter(|_| is_sum))?;
                for (operator, operand) in rest {
                    terms = self.combine(terms, operator, operand, is_added)?;
                }
                distinct(terms)
            }
            _ => {
                let variable = self.add(node)?;
                if !matches!(self.formula.variables[variable].recipe, Recipe::Offset) {
                    return Ok(vec![vec![variable]]);
                } else if is_added != Some(true) {
                    return Err(node.fault("an offset can only be added"));
                } else if !self.formula.offsets.contains(&variable) {
                    self.formula.offsets.push(variable);
                }
                Vec::new()
            }
        })
    }

    fn combine(
        &mut self,
        mut left: Vec<Term>,
        operator: &str,
        node: &Node,
        is_added: Option<bool>,
    ) -> Result<Vec<Term>, Fault> {
        match (operator, &node.kind) {
            ("+", _) => left.extend(self.terms_of(node, is_added)?),
            ("-", _) => {
                let removed = self.terms_of(node, is_added.map(|is_added| !is_added))?;
                let removed: HashSet<_> = removed.iter().map(sorted).collect();
                left.retain(|term| !removed.contains(&sorted(term)));
            }
            (":", _) => left = products(node, &left, &self.terms_of(node, None)?)?,
            ("*", _) => {
                let right = self.terms_of(node, None)?;
                left = distinct([left.clone(), right.clone(), products(node, &left, &right)?].concat());
            }
            ("/", _) => {
                let all = distinct(left.iter().flatten().map(|&variable| vec![variable])).concat();
                left.extend(products(node, &[all], &self.terms_of(node, None)?)?);
            }
            ("^", &Kind::Number(power))
                if power.fract() == 0.0 && (1.0..=MOST_FACTORS as f64).contains(&power) =>
            {
                if left.len() == 1 && power > 1.0 {
                    return Err(node.fault("^ crosses the terms of a sum; a power is written I(x^2)"));
                }
                let base = left.clone();
                for _ in 1..power as usize {
                    left = products(node, &left, &base)?;
                }
            }
            _ => {
                return Err(node.fault(format!(
                    "between terms, {operator} has no such meaning; arithmetic goes inside I()"
                )));
            }
        }
        Ok(left)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn terms(text: &str) -> Result<String, String> {
        let names = ["y", "a", "b", "c"].map(String::from);
        let find =
            |name: &str| names.iter().position(|own| own == name).ok_or_else(|| "no column".to_owned());
        let formula = Formula::parse(text, &names, &find, &|_| true).map_err(|fault| fault.shown_in(text))?;
        let name =
            |term: &Term| Vec::from_iter(term.iter().map(|&own| &*formula.variables[own].name)).join(":");
        let intercept = formula.has_intercept.then(|| "1".to_owned());
        Ok(Vec::from_iter(intercept.into_iter().chain(formula.terms.iter().map(name))).join(" "))
    }

    #[test]
    fn terms_are_those_of_r() {
        for (text, expected) in [
            ("y ~ a * b * c", "1 a b c a:b a:c b:c a:b:c"),
            ("y ~ (a + b + c)^2 - b:a", "1 a b c a:c b:c"),
            ("y ~ a:b + c - 1", "c a:b"),
            ("y ~ -1 + a + a + a:a", "a"),
            ("y ~ 0 + a / b", "a a:b"),
            ("log(y) ~ . - b + I(a^2) + I(a ^ 2)", "1 a c I(a^2)"),
            ("y ~ . + offset(log(a)) + C(b, ref='x')", "1 c C(b, ref='x')"),
            ("~ 1", "1"),
        ] {
            assert_eq!(terms(text).unwrap(), expected, "{text}");
        }
    }

    #[test]
    fn a_fault_is_marked_where_it_is() {
        assert_eq!(terms("y ~ a + d").unwrap_err(), "in --formula, no column\n  y ~ a + d\n          ^");
        for (text, words) in [
            ("y ~ np.log(a)", "Did you mean log?"),
            ("y ~ a^2", "I(x^2)"),
            ("y ~ log(bs(a))", "inside another"),
            ("y ~ a:offset(b)", "only be added"),
            ("y ~ bs(a, degree=2)", "df=, knots="),
            ("y ~ bs(a, df=2)", "from 3"),
            ("y ~ 2 * a", "inside I()"),
            ("y ~ a b", "backticks"),
            ("y ~ y", "label"),
            ("y", "~"),
        ] {
            assert!(terms(text).unwrap_err().contains(words), "{text}");
        }
    }
}
