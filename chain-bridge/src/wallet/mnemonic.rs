//! BIP-39 mnemonics. No error repeats a word, since errors end up in logs.

use alloy::signers::local::{
    MnemonicBuilder, PrivateKeySigner,
    coins_bip39::{English, Wordlist as _},
};
use floe_proto::files;

const LENGTHS: [usize; 5] = [12, 15, 18, 21, 24];

/// The words of a file that seems meant as a mnemonic, in lower case and with one space between them.
/// Wallets show them numbered, in columns, quoted or with commas, and people copy that along.
pub(super) fn phrase_in(text: &str) -> Option<String> {
    let text = Vec::from_iter(files::words(text)).join(" ").to_ascii_lowercase();
    // The phrase may be the value in an assignment such as `MNEMONIC=...`.
    let value = text.rsplit('=').next().unwrap_or_default();
    let (mut numbered, mut number): (Vec<(Option<u32>, &str)>, Option<u32>) = Default::default();
    for token in value.split(|c: char| " .,;:()[]\"'".contains(c)) {
        let (digits, word) =
            token.split_at(token.find(|c: char| !c.is_ascii_digit()).unwrap_or(token.len()));
        number = digits.parse().ok().or(number);
        numbered.extend((!word.is_empty()).then(|| (number.take(), word)));
    }
    // Put numbered words in their order. One in 16 orders of twelve words has a valid checksum, so
    // a wrong order may open another wallet.
    if numbered.iter().all(|(number, _)| number.is_some()) {
        numbered.sort_by_key(|(number, _)| *number);
    }
    let is_in_place = |(place, (number, _)): (u32, &(Option<u32>, &str))| {
        number.is_none_or(|number| number == place)
    };
    (1..).zip(&numbered).all(is_in_place).then_some(())?;
    let words = Vec::from_iter(numbered.into_iter().map(|(_, word)| word));
    let known = words.iter().filter(|word| English::get_index(word).is_ok()).count();
    (words.len() >= LENGTHS[0] / 2 && 2 * known > words.len()).then(|| words.join(" "))
}

/// The account that wallets show first.
pub(super) fn first_account(phrase: &str) -> Result<PrivateKeySigner, String> {
    let words: Vec<&str> = phrase.split(' ').collect();
    if let Some(unknown) = words.iter().position(|word| English::get_index(word).is_err()) {
        let number = unknown + 1;
        return Err(format!(
            "word {number} of the mnemonic is not in the English list; check its spelling"
        ));
    } else if !LENGTHS.contains(&words.len()) {
        let count = words.len();
        return Err(format!(
            "a mnemonic has 12, 15, 18, 21 or 24 words, and this has {count}; copy it again"
        ));
    }
    let signer = MnemonicBuilder::<English>::default().phrase(phrase).build();
    signer.map_err(|_| "the mnemonic's checksum is wrong; check its words and their order".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The mnemonic of anvil and Hardhat.
    const PHRASE: &str = "test test test test test test test test test test test junk";

    fn read(text: &str) -> Result<String, String> {
        Ok(first_account(&phrase_in(text).unwrap())?.address().to_string())
    }

    #[test]
    fn a_mnemonic_is_read_as_wallets_show_it() {
        let numbered = (1..).zip(PHRASE.split(' ')).map(|(at, word)| format!("{at}. {word}\n"));
        let quoted = format!("# Mine\n\"{}\"", PHRASE.to_uppercase().replace(' ', ", "));
        let words = Vec::from_iter(PHRASE.split(' '));
        // Read row by row, its last word would come second.
        let columns = (1..=6)
            .map(|row| format!("{row}) {}  {}. {}\n", words[row - 1], 13 - row, words[12 - row]));
        let (list, variable) = (format!("{words:?}"), format!("export MNEMONIC='{PHRASE}'"));
        for text in
            [PHRASE.to_owned(), numbered.collect(), quoted, columns.collect(), list, variable]
        {
            assert_eq!(read(&text).unwrap(), "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266");
        }
    }

    #[test]
    fn mistakes_are_named_without_the_words() {
        for (last, cause) in [("jnuk", "word 12"), ("", "has 11"), ("zoo", "checksum")] {
            let error = read(&PHRASE.replace("junk", last)).unwrap_err();
            assert!(error.contains(cause) && !error.contains("test"), "{error}");
        }
        assert_eq!(phrase_in(&format!("2. {PHRASE}")), None);
        assert_eq!(phrase_in(&"ab".repeat(31)), None);
    }
}
