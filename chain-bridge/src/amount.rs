//! Amounts of the chain's coin as people write them.

use alloy::primitives::utils::format_ether;
use floe_proto::U256;

/// Each unit with its decimal places. `gwei` must come before `wei`, which is a suffix of it.
const UNITS: [(&str, usize); 4] = [("gwei", 9), ("wei", 0), ("ether", 18), ("eth", 18)];

/// Reads `2eth`, `0.5 gwei` or a bare number of wei. Returns `None` unless the text is a whole
/// number of wei.
pub fn parse_amount(text: &str) -> Option<U256> {
    let text = text.trim().to_ascii_lowercase();
    let with_unit = |(unit, places): &(&str, usize)| Some((text.strip_suffix(unit)?, *places));
    let (number, places) = UNITS.iter().find_map(with_unit).unwrap_or((&text, 0));
    let (whole, fraction) = number.trim().split_once('.').unwrap_or((number.trim(), ""));
    let has_digits = !whole.is_empty() || !fraction.is_empty();
    let fraction = fraction.trim_end_matches('0');
    let digits = format!("0{whole}{fraction:0<places$}");
    let exact = has_digits && fraction.len() <= places;
    (exact && digits.bytes().all(|byte| byte.is_ascii_digit())).then(|| digits.parse().ok())?
}

/// Writes an amount of wei in eth, exactly.
pub fn format_amount(wei: U256) -> String {
    format!("{} eth", format_ether(wei).trim_end_matches('0').trim_end_matches('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_are_read_exactly() {
        for (text, wei) in [
            ("7", 7_u128),
            ("010", 10),
            ("7wei", 7),
            (" 5 GWei ", 5_000_000_000),
            (".5gwei", 500_000_000),
            ("2eth", 2_000_000_000_000_000_000),
            ("1.000000000000000001 ether", 1_000_000_000_000_000_001),
            ("3.0", 3),
        ] {
            assert_eq!(parse_amount(text), Some(U256::from(wei)), "{text}");
            assert_eq!(parse_amount(&format_amount(U256::from(wei))), Some(U256::from(wei)));
        }
        let too_large = "9".repeat(80);
        for text in ["", "eth", ".", "-1", "1.5", "0x10", "1e3", "1,5eth", "1.2.3eth", &too_large] {
            assert_eq!(parse_amount(text), None, "{text}");
        }
        assert_eq!(format_amount(U256::ZERO), "0 eth");
    }
}
