//! The names that wallets give to IDs.

use std::{collections::BTreeMap, fmt, str::FromStr};

use alloy::sol_types::SolCall as _;
use floe_codec::AnyId;
use floe_proto::{Address, U256, wire::Malformed};

use crate::{Account, Chain, ChainError, abi::naming::Names};

/// The most pages that are read of one wallet's names, which is over a million of them.
const MAX_PAGES: usize = 4096;

/// A wallet's name for an ID. It has 1 to 64 bytes, and upper and lower case differ.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(String);

/// A text is no name, or has no owner before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NameError {
    /// The name is empty or too long, or has a character that it may not have.
    #[error(
        "a name has 1 to 64 bytes, with no slash, space or control character, and is not only dots; give such a name"
    )]
    Name,
    /// What comes before the slash is no address.
    #[error(
        "a name's owner is an address of 0x and 40 hex digits, before a slash; give it as OWNER/NAME"
    )]
    Owner,
}

impl Name {
    const MAX_LEN: usize = 64;

    /// Its text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Name {
    type Err = NameError;

    /// A name has to stay one segment of a URL's path, and one word of a command.
    fn from_str(text: &str) -> Result<Self, NameError> {
        let is_allowed = |c: char| c != '/' && !c.is_whitespace() && !c.is_control();
        let is_valid = text.len() <= Self::MAX_LEN
            && text.chars().all(is_allowed)
            && text.chars().any(|c| c != '.');
        is_valid.then(|| Self(text.to_owned())).ok_or(NameError::Name)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A name with the wallet that it belongs to, written `OWNER/NAME`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct QualifiedName {
    /// The wallet.
    pub owner: Address,
    /// The name.
    pub name: Name,
}

impl FromStr for QualifiedName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let (owner, name) = text.trim().split_once('/').ok_or(NameError::Owner)?;
        let owner = owner.parse().ok().filter(|_| owner.starts_with("0x"));
        Ok(Self { owner: owner.ok_or(NameError::Owner)?, name: name.parse()? })
    }
}

impl fmt::Display for QualifiedName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.owner, self.name)
    }
}

/// What a name stands for.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct NameRecord {
    /// The ID. It is `None` if the name is not set, or if another program has set it to something that is no ID.
    pub id: Option<AnyId>,
    /// How often the name has been set or removed. A change has to state it, so that of two writers who have
    /// read the same version only one succeeds.
    pub version: u64,
}

impl NameRecord {
    fn new(id: &[u8], version: u64) -> Self {
        Self { id: str::from_utf8(id).ok().and_then(|text| text.parse().ok()), version }
    }
}

impl Chain {
    async fn names_contract(&self) -> Result<Address, ChainError> {
        let parameters = self.parameters().await?;
        parameters.rules.require("names").map(|()| parameters.names)
    }

    /// What a name stands for now.
    pub async fn name(&self, name: &QualifiedName) -> Result<NameRecord, ChainError> {
        let call =
            Names::getCall { owner: name.owner, name: name.name.0.clone().into_bytes().into() };
        let answer = self.call(self.names_contract().await?, call).await?;
        Ok(NameRecord::new(&answer.id, answer.version))
    }

    /// A wallet's names. Those that another program has set, and that are no valid [`Name`], are left out.
    pub async fn names_of(&self, owner: Address) -> Result<BTreeMap<Name, NameRecord>, ChainError> {
        let (contract, mut all, mut skip) =
            (self.names_contract().await?, BTreeMap::new(), 0_usize);
        for _ in 0..MAX_PAGES {
            let answer =
                self.call(contract, Names::namesOfCall { owner, skip: U256::from(skip) }).await?;
            skip += answer.page.len();
            all.extend(answer.page.iter().filter_map(|entry| {
                let name = str::from_utf8(&entry.name).ok()?.parse().ok()?;
                Some((name, NameRecord::new(&entry.id, entry.version)))
            }));
            if answer.page.is_empty() || U256::from(skip) >= answer.total {
                return Ok(all);
            }
        }
        Err(Malformed("list of names").into())
    }
}

impl Account {
    /// Points one of the wallet's names at an ID, which raises its [version](NameRecord::version) by one. It
    /// fails with [`Revert::WrongVersion`](crate::Revert::WrongVersion) unless the name still has `version`.
    pub async fn set_name(&self, name: &Name, id: &AnyId, version: u64) -> Result<(), ChainError> {
        let call = Names::setCall {
            name: name.0.clone().into_bytes().into(),
            id: id.to_string().into_bytes().into(),
            version,
        };
        self.send(self.chain().names_contract().await?, U256::ZERO, call.abi_encode()).await
    }

    /// Removes one of the wallet's names, in the same way as [`Self::set_name`] sets it.
    pub async fn remove_name(&self, name: &Name, version: u64) -> Result<(), ChainError> {
        let call = Names::removeCall { name: name.0.clone().into_bytes().into(), version };
        self.send(self.chain().names_contract().await?, U256::ZERO, call.abi_encode()).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_one_segment_after_an_address() {
        let owner = Address::repeat_byte(0xab);
        for name in ["a", "site.v2", "-", "größe", &"x".repeat(64)] {
            let text = format!("{owner}/{name}");
            assert_eq!(text.to_lowercase().parse::<QualifiedName>().unwrap().to_string(), text);
        }
        for name in ["", ".", "..", "a/b", "a b", "a\u{1b}b", &"x".repeat(65)] {
            assert_eq!(format!("{owner}/{name}").parse::<QualifiedName>(), Err(NameError::Name));
        }
        for text in ["site", "0xab/site", &format!("{}/site", "ab".repeat(20))] {
            assert_eq!(text.parse::<QualifiedName>(), Err(NameError::Owner));
        }
    }
}
