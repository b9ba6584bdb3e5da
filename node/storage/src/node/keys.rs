//! A node's key files, and replacing them with new ones.
//!
//! New keys wait beside the present ones, as `bls.next.key` and so on, until the chain uses them. The keys
//! that they replace are then kept as `bls.old.key` and so on, until the next rotation.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use floe_chain::Wallet;
use floe_proto::{
    Address, Domain, Identity, PeerKey, PublicKey, SecretKey, Signature, Statement,
    files::{self, FileError},
};

const IDENTITY: &str = "identity";
/// Pays for the node's own transactions, so that the wallet with the stake can stay offline.
const GAS: &str = "gas";
const BLS: &str = "bls";
/// The files are made and replaced in this order. So if the BLS key of a set exists, the others do too, or
/// have taken their places already.
const ALL: [&str; 3] = [IDENTITY, GAS, BLS];

/// Which of a folder's sets of keys is meant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum KeySet {
    Old,
    Current,
    Next,
}

impl KeySet {
    fn path(self, folder: &Path, name: &str) -> PathBuf {
        let infix = match self {
            Self::Old => ".old",
            Self::Current => "",
            Self::Next => ".next",
        };
        folder.join(format!("{name}{infix}.key"))
    }

    /// Makes those files of the set that are missing.
    pub(crate) fn create(self, folder: &Path) -> Result<(), FileError> {
        let missing =
            ALL.into_iter().map(|name| self.path(folder, name)).filter(|path| !path.exists());
        missing.into_iter().try_for_each(|path| files::create_key(&path).map(drop))
    }

    pub(crate) fn identity(self, folder: &Path) -> Result<Identity, FileError> {
        Ok(Identity::from_seed(&files::read_key(&self.path(folder, IDENTITY))?))
    }

    pub(crate) fn bls_key(self, folder: &Path) -> Result<SecretKey, FileError> {
        Ok(SecretKey::from_seed(&files::read_key(&self.path(folder, BLS))?))
    }

    pub(crate) fn gas_wallet(self, folder: &Path) -> Result<Wallet, FileError> {
        Wallet::load(&self.path(folder, GAS))
    }

    pub(crate) fn exists(self, folder: &Path) -> bool {
        self.path(folder, BLS).exists()
    }
}

/// What the chain needs to give a node these keys: both public keys, and the proof of possession.
pub(crate) fn claim(
    identity: &Identity,
    key: &SecretKey,
    domain: Domain,
    operator: Address,
) -> (PeerKey, PublicKey, Signature) {
    let (peer, public) = (identity.public(), key.public());
    (peer, public, key.sign(domain, &Statement::Possession { operator, peer, key: public }))
}

/// Makes the keys of `from` the current ones, and keeps those as `to`. After a crash, every key is in one of
/// the sets, and calling this again in either direction gives whole sets.
pub(crate) fn replace_current(folder: &Path, from: KeySet, to: KeySet) -> Result<(), FileError> {
    let paths = ALL.map(|name| [to, KeySet::Current, from].map(|set| set.path(folder, name)));
    let due = Vec::from_iter(paths.iter().filter(|[.., new]| new.exists()));
    let replace = || -> io::Result<()> {
        for [kept, current, new] in &due {
            if fs::read(current)? != fs::read(new)? {
                fs::copy(current, kept)?;
                File::open(kept)?.sync_all()?;
            }
        }
        File::open(folder)?.sync_all()?;
        due.iter().try_for_each(|[_, current, new]| fs::rename(new, current))?;
        File::open(folder)?.sync_all()
    };
    replace().map_err(|error| {
        FileError::new(folder, format!("its keys can't be replaced ({error}); make it writable"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_promotion_that_was_cut_short_goes_on_and_loses_no_key() {
        let folder = tempfile::tempdir().unwrap();
        let (path, sets) = (folder.path(), [KeySet::Current, KeySet::Next]);
        let read = |set: KeySet| ALL.map(|name| fs::read(set.path(path, name)).unwrap());
        sets.iter().for_each(|set| set.create(path).unwrap());
        let before = sets.map(read);

        let blocker = KeySet::Old.path(path, GAS);
        fs::create_dir(&blocker).unwrap();
        assert!(
            replace_current(path, KeySet::Next, KeySet::Old).is_err() && KeySet::Next.exists(path)
        );
        fs::remove_dir(&blocker).unwrap();
        replace_current(path, KeySet::Next, KeySet::Old).unwrap();
        assert_eq!([KeySet::Old, KeySet::Current].map(read), before);
        assert!(!KeySet::Next.exists(path));

        // Going back is cut short after its first rename, and the chain then wants the newer keys again.
        for name in ALL {
            fs::copy(KeySet::Current.path(path, name), KeySet::Next.path(path, name)).unwrap();
        }
        fs::rename(KeySet::Old.path(path, IDENTITY), KeySet::Current.path(path, IDENTITY)).unwrap();
        replace_current(path, KeySet::Next, KeySet::Old).unwrap();
        assert_eq!([KeySet::Old, KeySet::Current].map(read), before);
    }
}
