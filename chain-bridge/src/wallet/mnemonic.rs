//! BIP-39 mnemonics. No error repeats a word, since errors end up in logs.

use alloy::signers::local::{
    MnemonicBuilder, PrivateKeySigner,
    coins_bip39::{English, Wordlist as _},
};
use floe_proto::files;

const LENGTHS: [usize; 5] = [12, 15, 18, 21, 24];

/// The words of a file that seems meant as a mnemonic, in lower case and with one space between them.
/// Wallets show them numbered, quoted or with commas, and people copy that along.
pub(super) fn phrase_in(text: &str) -> Option<String> {
    let is_decoration = |c: char| c.is_ascii_digit() || ".,;:)\"'".contains(c);
    let words = files::words(text).flat_map(|word| word.split(is_decoration));
    let words = Vec::from_iter(words.filter(|word| !word.is_empty()).map(str::to_ascii_lowercase));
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
        for text in [PHRASE.to_owned(), numbered.collect(), quoted] {
            assert_eq!(read(&text).unwrap(), "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266");
        }
    }

    #[test]
    fn mistakes_are_named_without_the_words() {
        for (last, cause) in [("jnuk", "word 12"), ("", "has 11"), ("zoo", "checksum")] {
            let error = read(&PHRASE.replace("junk", last)).unwrap_err();
            assert!(error.contains(cause) && !error.contains("test"), "{error}");
        }
        assert_eq!(phrase_in(&"ab".repeat(31)), None);
    }
}
