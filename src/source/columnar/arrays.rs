//! Copies Arrow arrays into a batch, as the cells that the same table would have in CSV.

use std::fmt::Display;
use std::io::Write;

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{
    Array, ArrayRef, ArrowPrimitiveType, PrimitiveArray, downcast_integer_array, downcast_temporal_array,
};
use arrow_schema::{DataType, TimeUnit};
use hashbrown::HashMap;

use crate::error::Error;
use crate::source::Batch;
use crate::source::batch::{Held, NULL};
use crate::source::label::EXACT_INTEGERS;

pub(super) enum Fault {
    Damage(&'static str),
    Other(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl Fault {
    /// The outer error is the file's.
    pub fn split<T>(self) -> Result<crate::Result<T>, &'static str> {
        match self {
            Self::Damage(cause) => Err(cause),
            Self::Other(error) => Ok(Err(error)),
        }
    }
}

fn is_number(kind: &DataType) -> bool {
    kind.is_numeric()
}

fn is_list_of_numbers(kind: &DataType) -> bool {
    matches!(kind, DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) if is_number(item.data_type()))
}

pub(super) fn is_readable(kind: &DataType) -> bool {
    use DataType::*;
    match kind {
        Dictionary(_, values) => !values.is_nested() && is_readable(values),
        // A vector of Spark ML.
        Struct(fields) => {
            let has = |name: &str, fits: fn(&DataType) -> bool| {
                fields.find(name).is_some_and(|field| fits(field.1.data_type()))
            };
            has("type", is_number)
                && has("size", is_number)
                && has("indices", is_list_of_numbers)
                && has("values", is_list_of_numbers)
        }
        Null | Boolean | Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView
        | FixedSizeBinary(_) => true,
        Interval(_) => false,
        _ => is_number(kind) || kind.is_temporal() || is_list_of_numbers(kind),
    }
}

pub(super) fn copy(array: &ArrayRef, batch: &mut Batch) -> Result<Held, Fault> {
    match array.data_type() {
        DataType::Null => Ok(Held::Nulls),
        DataType::Dictionary(..) => copy_dictionary(array, batch),
        kind if kind.is_nested() => copy_vectors(array, batch),
        kind if is_number(kind) => {
            let first = batch.numbers.len();
            let numbers = batch.numbers.append(array.len())?;
            write_numbers(array, numbers);
            // Long ids would run together as numbers.
            let is_exact = !kind.is_integer() || !numbers.iter().any(|number| number.abs() >= EXACT_INTEGERS);
            if is_exact { Ok(Held::Numbers { first }) } else { copy_text(array, batch) }
        }
        _ => copy_text(array, batch),
    }
}

fn copy_text(array: &ArrayRef, batch: &mut Batch) -> Result<Held, Fault> {
    let (first, mut room) = (batch.spans.len(), Vec::new());
    (0..array.len()).try_for_each(|row| batch.add_word(spell(array, row, &mut room)).map(drop))?;
    Ok(Held::Text { first, stride: 1 })
}

/// Keeps only the words that these rows use.
fn copy_dictionary(array: &ArrayRef, batch: &mut Batch) -> Result<Held, Fault> {
    let (dictionary, first, first_word) = (array.as_any_dictionary(), batch.codes.len(), batch.spans.len());
    let (words, mut room, mut codes) = (dictionary.values(), Vec::new(), HashMap::new());
    if words.is_empty() {
        return Ok(Held::Nulls);
    }
    let is_small = words.len() <= array.len() / 4;
    for word in (0..words.len()).filter(|_| is_small) {
        batch.add_word(spell(words, word, &mut room))?;
    }
    let nulls = array.nulls();
    if let Some(keys) =
        dictionary.keys().as_primitive_opt::<Int32Type>().filter(|_| is_small && nulls.is_none())
    {
        batch.codes.extend_from_slice(bytemuck::cast_slice(keys.values()))?;
        return Ok(Held::Codes { first, first_word, words: words.len() });
    }
    for (row, key) in dictionary.normalized_keys().into_iter().enumerate() {
        let code = match () {
            () if nulls.is_some_and(|nulls| nulls.is_null(row)) => NULL,
            () if is_small => key as u32,
            () => match codes.get(&key) {
                Some(&code) => code,
                None => *codes
                    .entry(key)
                    .or_insert((batch.add_word(spell(words, key, &mut room))? - first_word) as u32),
            },
        };
        batch.codes.push(code)?;
    }
    Ok(Held::Codes { first, first_word, words: batch.spans.len() - first_word })
}

/// A null becomes NaN.
fn write_numbers(array: &dyn Array, numbers: &mut [f64]) {
    fn write<T: ArrowPrimitiveType>(
        array: &PrimitiveArray<T>,
        numbers: &mut [f64],
        convert: impl Fn(T::Native) -> f64,
    ) {
        numbers.iter_mut().zip(array.values()).for_each(|(number, &value)| *number = convert(value));
    }
    let scaled = |digits: f64, scale: &i8| {
        if *scale < 0 {
            digits * 10f64.powi(-i32::from(*scale))
        } else {
            digits / 10f64.powi((*scale).into())
        }
    };
    downcast_integer_array!(
        array => write(array, numbers, |value| value as f64),
        DataType::Float16 => write::<Float16Type>(array.as_primitive(), numbers, f64::from),
        DataType::Float32 => write::<Float32Type>(array.as_primitive(), numbers, f64::from),
        DataType::Float64 => write::<Float64Type>(array.as_primitive(), numbers, |value| value),
        DataType::Decimal32(_, scale) => write::<Decimal32Type>(array.as_primitive(), numbers, |value| scaled(value.into(), scale)),
        DataType::Decimal64(_, scale) => write::<Decimal64Type>(array.as_primitive(), numbers, |value| scaled(value as f64, scale)),
        DataType::Decimal128(_, scale) => write::<Decimal128Type>(array.as_primitive(), numbers, |value| scaled(value as f64, scale)),
        DataType::Decimal256(_, scale) => write::<Decimal256Type>(array.as_primitive(), numbers, |value| {
            scaled(value.to_string().parse().unwrap_or(f64::NAN), scale)
        }),
        _ => numbers.fill(f64::NAN),
    );
    let nulls = array.nulls().into_iter().flat_map(|nulls| nulls.iter());
    numbers.iter_mut().zip(nulls).filter(|cell| !cell.1).for_each(|cell| *cell.0 = f64::NAN);
}

/// A cell as text, which is empty for a null.
fn spell<'a>(array: &'a dyn Array, row: usize, room: &'a mut Vec<u8>) -> &'a [u8] {
    room.clear();
    let mut show = |value: &dyn Display| drop(write!(room, "{value}"));
    match array.data_type() {
        _ if array.is_null(row) => {}
        DataType::Null => {}
        DataType::Utf8 => return array.as_string::<i32>().value(row).as_bytes(),
        DataType::LargeUtf8 => return array.as_string::<i64>().value(row).as_bytes(),
        DataType::Utf8View => return array.as_string_view().value(row).as_bytes(),
        DataType::Binary => return array.as_binary::<i32>().value(row),
        DataType::LargeBinary => return array.as_binary::<i64>().value(row),
        DataType::BinaryView => return array.as_binary_view().value(row),
        DataType::FixedSizeBinary(_) => return array.as_fixed_size_binary().value(row),
        DataType::Boolean => return if array.as_boolean().value(row) { b"true" } else { b"false" },
        DataType::Date32 | DataType::Date64 => {
            downcast_temporal_array!(array => array.value_as_date(row).iter().for_each(|date| show(date)), _ => {})
        }
        DataType::Time32(_) | DataType::Time64(_) => {
            downcast_temporal_array!(array => array.value_as_time(row).iter().for_each(|time| show(time)), _ => {})
        }
        DataType::Timestamp(..) => {
            downcast_temporal_array!(array => array.value_as_datetime(row).iter().for_each(|time| show(time)), _ => {})
        }
        DataType::Duration(unit) => {
            let ticks_a_second = match unit {
                TimeUnit::Second => 1.0,
                TimeUnit::Millisecond => 1e3,
                TimeUnit::Microsecond => 1e6,
                TimeUnit::Nanosecond => 1e9,
            };
            show(&(array.to_data().buffer::<i64>(0)[row] as f64 / ticks_a_second))
        }
        _ => downcast_integer_array!(
            array => show(&array.value(row)),
            _ => {
                let mut number = [0.0];
                write_numbers(&array.slice(row, 1), &mut number);
                number.iter().filter(|number| !number.is_nan()).for_each(|number| show(number));
            }
        ),
    }
    room
}

/// The numbers of one row of a list.
fn items(list: &dyn Array, row: usize) -> ArrayRef {
    match list.data_type() {
        DataType::List(_) => list.as_list::<i32>().value(row),
        DataType::LargeList(_) => list.as_list::<i64>().value(row),
        _ => list.as_fixed_size_list().value(row),
    }
}

fn copy_vectors(array: &ArrayRef, batch: &mut Batch) -> Result<Held, Fault> {
    let (first, mut positions) = (batch.spans.len(), Vec::new());
    let field = |name: &str| array.as_struct_opt().and_then(|vectors| vectors.column_by_name(name));
    let numbers_of = |name: &str| {
        let mut numbers = vec![f64::NAN; array.len()];
        field(name).into_iter().for_each(|field| write_numbers(field, &mut numbers));
        numbers
    };
    let (kinds, sizes) = (numbers_of("type"), numbers_of("size"));
    for row in 0..array.len() {
        if array.is_null(row) {
            batch.spans.extend_from_slice(&[[0, 0], [0, NULL]])?;
            continue;
        }
        let values = items(field("values").unwrap_or(array), row);
        positions.clear();
        // Spark's type 0 is sparse.
        let size = if let Some(indices) =
            field("indices").filter(|_| kinds[row] == 0.0).map(|indices| items(indices, row))
        {
            positions.resize(indices.len(), 0.0);
            write_numbers(&indices, &mut positions);
            sizes[row]
        } else {
            positions.extend((0..values.len()).map(|position| position as f64));
            values.len() as f64
        };
        if positions.len() != values.len()
            || !(0.0..f64::from(NULL)).contains(&size)
            || !positions.iter().all(|own| (0.0..size).contains(own))
        {
            return Err(Fault::Damage("a sparse vector's indices do not fit its size or its values"));
        }
        batch.spans.push([batch.numbers.len() as u32, values.len() as u32])?;
        batch.spans.push([batch.codes.len() as u32, size as u32])?;
        write_numbers(&values, batch.numbers.append(values.len())?);
        positions.iter().try_for_each(|&position| batch.codes.push(position as u32))?;
    }
    Ok(Held::Vectors { first })
}
