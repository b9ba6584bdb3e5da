//! Encrypted keystores in version 3 of Web3 Secret Storage, as geth, Foundry and ethers write them.
//!
//! alloy's decryption trusts the file's lengths and costs, and accepts only one spelling of its
//! fields. So the file is checked here, and alloy gets a copy in that spelling, which is still
//! encrypted.

use std::io::Write as _;

use alloy::signers::local::PrivateKeySigner;
use floe_proto::Address;
use serde_json::{Value, json};

/// The limits on scrypt: its memory in bytes, and the bytes that it works through. They allow at
/// least four times geth's strongest setting.
const MAX_SCRYPT: (u64, u64) = (1 << 30, 4 << 30);
const MAX_PBKDF2_ROUNDS: u64 = 10_000_000;

pub(super) struct Keystore {
    crypto: Value,
    address: Option<Address>,
}

impl Keystore {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let unusable = |what: &str| {
            format!("not a keystore that floe can read, as {what}; export the key again")
        };
        let mut file: Value = serde_json::from_str(text)
            .map_err(|error| unusable(&format!("line {} is no JSON", error.line())))?;
        let crypto =
            ["crypto", "Crypto"].into_iter().find_map(|name| Some(file.get_mut(name)?.take()));
        let crypto = crypto.filter(|_| file["version"] == 3);
        let crypto =
            crypto.ok_or_else(|| unusable("it lacks `crypto` or has another version than 3"))?;

        let (kdf, digits) = (&crypto["kdfparams"], |value: &Value| value.as_str().map(str::len));
        let number = |name: &str| kdf[name].as_u64().unwrap_or(0);
        let is_affordable = match crypto["kdf"].as_str() {
            Some("scrypt") => {
                let memory = number("n").saturating_mul(number("r")).saturating_mul(128);
                kdf["c"].is_null()
                    && number("n") > 1
                    && number("n").is_power_of_two()
                    && (1..=MAX_SCRYPT.0).contains(&memory)
                    && (1..=1024).contains(&number("p").saturating_mul(number("r")))
                    && memory * number("p") <= MAX_SCRYPT.1
            }
            Some("pbkdf2") => {
                kdf["prf"] == "hmac-sha256" && (1..=MAX_PBKDF2_ROUNDS).contains(&number("c"))
            }
            _ => false,
        };
        if !is_affordable || number("dklen") < 32 {
            return Err(unusable("its key derivation is unknown or too costly"));
        } else if crypto["cipher"] != "aes-128-ctr"
            || digits(&crypto["cipherparams"]["iv"]) != Some(32)
            || digits(&crypto["ciphertext"]) != Some(64)
        {
            return Err(unusable("its cipher is not AES-128-CTR over a key of 32 bytes"));
        }
        let address = file["address"].as_str().and_then(|address| address.parse().ok());
        Ok(Self { crypto, address })
    }

    /// The address that the file claims to be for.
    pub(super) fn address(&self) -> Option<Address> {
        self.address
    }

    pub(super) fn ciphertext(&self) -> &str {
        self.crypto["ciphertext"].as_str().unwrap_or_default()
    }

    pub(super) fn decrypt(&self, password: &str) -> Result<PrivateKeySigner, String> {
        let id = "00000000-0000-0000-0000-000000000000";
        let copy = json!({ "version": 3, "id": id, "crypto": self.crypto }).to_string();
        let file = tempfile::NamedTempFile::new()
            .and_then(|mut file| file.write_all(copy.as_bytes()).map(|()| file))
            .map_err(|error| format!("a temporary file failed ({error}); check TMPDIR"))?;
        let signer = PrivateKeySigner::decrypt_keystore(file.path(), password)
            // An editor or a paste may have added spaces that nobody can see.
            .or_else(|error| match password.trim() {
                trimmed if trimmed != password => {
                    PrivateKeySigner::decrypt_keystore(file.path(), trimmed)
                }
                _ => Err(error),
            })
            .map_err(|_| "the password is wrong, or the keystore is damaged; try again")?;
        // The file's checksum leaves out the IV, and a damaged one gives another key.
        match self.address {
            Some(address) if address != signer.address() => {
                Err("the keystore is damaged, as its key is not that of its address; use a backup"
                    .into())
            }
            _ => Ok(signer),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Made with Python's hashlib and OpenSSL, for the secret of 32 bytes 0x01 and the password `pässword`.
    const FILES: [&str; 2] = [include_str!("scrypt.json"), include_str!("pbkdf2.json")];

    #[test]
    fn keystores_of_both_kinds_open_with_their_password_alone() {
        for file in FILES {
            let keystore = Keystore::parse(file).unwrap();
            assert_eq!(keystore.decrypt("pässword").unwrap().to_bytes(), [1; 32]);
            assert!(keystore.decrypt("password").unwrap_err().contains("password is wrong"));
        }
    }

    #[test]
    fn a_damaged_keystore_gives_an_error_and_never_another_key() {
        let file: Value = serde_json::from_str(FILES[0]).unwrap();
        for (field, value) in [
            ("/Crypto/kdfparams/dklen", json!(16)),
            ("/Crypto/kdfparams/n", json!(1_u64 << 31)),
            ("/Crypto/kdfparams/n", json!(0)),
            ("/Crypto/kdfparams/p", json!(u32::MAX)),
            ("/Crypto/kdfparams", json!([])),
            ("/Crypto/cipherparams/iv", json!("00")),
            ("/Crypto/cipherparams/iv", json!("00".repeat(16))),
            ("/Crypto/ciphertext", json!("zz".repeat(32))),
            ("/Crypto", json!(7)),
            ("/version", json!(4)),
        ] {
            let mut damaged = file.clone();
            *damaged.pointer_mut(field).unwrap() = value;
            let opened =
                Keystore::parse(&damaged.to_string()).and_then(|file| file.decrypt("pässword"));
            assert!(opened.is_err(), "{field}");
        }
    }
}
