//! The arguments of `key`, and the options that encrypt and decrypt.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use floe_light::{Client, Encryption, Identities, Objects, Recipient};

use super::values::settings_path;
use crate::failure::Failure;

#[derive(Debug, Subcommand)]
pub(crate) enum KeyCommand {
    /// Make an identity for age, and print its recipient
    New {
        /// The file for the secret key; an existing one is never overwritten
        #[arg(short, long, value_name = "FILE")]
        output: PathBuf,
        /// Make one that a quantum computer can't break either; it takes age 1.3, and its recipient is long
        #[arg(long)]
        post_quantum: bool,
    },
}

#[derive(Debug, Args)]
pub(crate) struct Encrypt {
    /// Encrypt for this public key of age, such as `floe key new` prints; repeat it for more
    // It is parsed later, since clap's error would show a secret key that was given by mistake.
    #[arg(long = "encrypt", value_name = "RECIPIENT")]
    recipients: Vec<String>,
}

impl Encrypt {
    pub(crate) fn is_on(&self) -> bool {
        !self.recipients.is_empty()
    }

    pub(crate) fn for_wallet(&self, client: &Client) -> Result<Option<Encryption>, Failure> {
        let parse =
            |text: &String| text.parse().map_err(|error| Failure::from(error).about("--encrypt"));
        let recipients: Vec<Recipient> =
            self.recipients.iter().map(parse).collect::<Result<_, _>>()?;
        Ok(self.is_on().then(|| client.encryption_for(&recipients)).transpose()?)
    }
}

#[derive(Debug, Args)]
pub(crate) struct Decrypt {
    /// Decrypt with a secret key in this file
    #[arg(long = "decrypt", value_name = "IDENTITY_FILE", value_parser = settings_path())]
    identity_files: Vec<PathBuf>,
}

impl Decrypt {
    pub(crate) fn is_on(&self) -> bool {
        !self.identity_files.is_empty()
    }

    /// The object layer for a read.
    pub(crate) fn objects(&self, client: Client) -> Result<Objects, Failure> {
        if self
            .identity_files
            .iter()
            .any(|path| path.to_string_lossy().to_uppercase().contains("AGE-SECRET-KEY-"))
        {
            return Err(Failure::usage(
                "--decrypt takes a file, and that is a secret key itself; give the file that has it",
            ));
        }
        let identities =
            self.is_on().then(|| Identities::load(&self.identity_files)).transpose()?;
        Ok(identities.into_iter().fold(Objects::new(client), Objects::with_identities))
    }
}
