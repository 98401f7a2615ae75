//! Sizes as people write them: `100M`, `1.5G`.

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;

const UNITS: [(char, u32); 4] = [('T', 40), ('G', 30), ('M', 20), ('K', 10)];

/// Reads a count of bytes. K, M, G and T are powers of 1024, and may be followed by `B` or `iB`.
pub(crate) fn parse_size(text: &str) -> Result<usize, String> {
    let upper = text.trim().to_ascii_uppercase();
    let bare = upper.strip_suffix("IB").or(upper.strip_suffix('B')).unwrap_or(&upper);
    let (digits, shift) =
        UNITS.iter().find_map(|&(unit, shift)| Some((bare.strip_suffix(unit)?, shift))).unwrap_or((bare, 0));
    match digits.trim().parse::<f64>() {
        Ok(number) if number > 0.0 && number.is_finite() => Ok((number * (1u64 << shift) as f64) as usize),
        _ => Err("expected a size such as 512M or 2G".into()),
    }
}

/// Writes a size in the units that [`parse_size`] reads, with at most one decimal.
pub(crate) fn format_size(bytes: u64) -> String {
    let Some(&(unit, shift)) = UNITS.iter().find(|(_, shift)| bytes >> shift > 0) else {
        return format!("{bytes}B");
    };
    let number = format!("{:.1}", bytes as f64 / (1u64 << shift) as f64);
    format!("{}{unit}", number.trim_end_matches(".0"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_powers_of_1024() {
        for (text, bytes) in
            [("4096", 4096), ("16M", 16 << 20), ("1.5g", 3 << 29), ("2 GiB", 2 << 30), ("8kb", 8192)]
        {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        assert_eq!(format_size(100 << 20), "100M");
        assert_eq!(format_size(3 << 29), "1.5G");
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "M", "-1G", "0", "lots", "inf", "nan", "1X"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
