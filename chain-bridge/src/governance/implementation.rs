//! The code behind each proxy: deploying this release's, and recognising it on the chain.

use std::{fmt, str::FromStr};

use alloy::{
    primitives::{Bytes, uint},
    providers::Provider as _,
    rpc::types::TransactionRequest,
    sol_types::SolValue as _,
};
use floe_proto::{Address, U256};

use crate::{
    Account, Chain, ChainError, Parameters,
    abi::{Floe, code},
};

/// The storage slot in which ERC-1967 keeps a proxy's implementation.
const IMPLEMENTATION_SLOT: U256 =
    uint!(0x360894a13ba1a3210667c828492db98dca3e2076cc3735a920a3ca505d382bbc_U256);

/// A contract that can be upgraded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Contract {
    /// Registrations and storage.
    Floe,
    /// Nodes, stake and epochs.
    Staking,
    /// Storage challenges.
    Challenges,
    /// Insured storage.
    Insurance,
    /// Names.
    Names,
}

impl Contract {
    /// All of them.
    pub const ALL: [Self; 5] =
        [Self::Floe, Self::Staking, Self::Challenges, Self::Insurance, Self::Names];

    /// The address that callers use, which never changes.
    pub fn proxy(self, network: &Parameters) -> Address {
        match self {
            Self::Floe => network.domain.contract,
            Self::Staking => network.staking,
            Self::Challenges => network.challenges,
            Self::Insurance => network.insurance,
            Self::Names => network.names,
        }
    }

    /// The contract that can upgrade its proxy. A proxy creates that right after it has been initialised.
    pub fn admin(self, network: &Parameters) -> Address {
        self.proxy(network).create(1)
    }

    /// The artifacts of its implementation, and of the extension that has the functions which don't fit in that.
    fn artifacts(self) -> (&'static str, Option<&'static str>) {
        match self {
            Self::Floe => (code::FLOE, Some(code::FLOE_VIEWS)),
            Self::Staking => (code::STAKING, Some(code::POOLS)),
            Self::Challenges => (code::CHALLENGES, None),
            Self::Insurance => (code::INSURANCE, Some(code::INSURANCE_VIEWS)),
            Self::Names => (code::NAMES, None),
        }
    }
}

impl fmt::Display for Contract {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl FromStr for Contract {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.into_iter().find(|one| one.to_string().eq_ignore_ascii_case(text));
        found.ok_or("the contracts are Floe, Staking, Challenges, Insurance and Names")
    }
}

impl Chain {
    /// The address of the code that a contract runs now.
    #[doc(hidden)]
    pub async fn implementation(&self, contract: Contract) -> Result<Address, ChainError> {
        let proxy = contract.proxy(self.parameters().await?);
        let read = |block| {
            self.request(self.provider.get_storage_at(proxy, IMPLEMENTATION_SLOT).block_id(block))
        };
        Ok(Address::from_word(self.at_latest(read).await?.into()))
    }

    /// Whether there is a contract at this address.
    #[doc(hidden)]
    pub async fn has_code(&self, address: Address) -> Result<bool, ChainError> {
        Ok(!self.code_at(address).await?.is_empty())
    }

    /// Whether the code at this address is this release's implementation of a contract, with its extension.
    #[doc(hidden)]
    pub async fn is_released_code(
        &self,
        contract: Contract,
        address: Address,
    ) -> Result<bool, ChainError> {
        let (artifact, Some(extension_artifact)) = contract.artifacts() else {
            return self.runs(address, contract.artifacts().0, &[]).await;
        };
        let extension = match self.call(address, Floe::EXTENSIONCall {}).await {
            Err(error) if !error.is_transient() => return Ok(false),
            answer => answer?,
        };
        Ok(self.runs(extension, extension_artifact, &[]).await?
            && self.runs(address, artifact, &extension.abi_encode()).await?)
    }

    /// Whether an address has the code that deploying this artifact would leave. The constructor has to run
    /// for that, since it writes its arguments into the code.
    async fn runs(
        &self,
        address: Address,
        artifact: &str,
        arguments: &[u8],
    ) -> Result<bool, ChainError> {
        let creation =
            TransactionRequest::default().input(code::with_arguments(artifact, arguments).into());
        let expected =
            self.at_latest(|block| self.request(self.provider.call(creation.clone()).block(block)));
        let (expected, found) = tokio::try_join!(expected, self.code_at(address))?;
        Ok(!found.is_empty() && found == expected)
    }

    async fn code_at(&self, address: Address) -> Result<Bytes, ChainError> {
        self.at_latest(|block| self.request(self.provider.get_code_at(address).block_id(block)))
            .await
    }
}

impl Account {
    /// Deploys this release's implementation of a contract, and returns its address. No proxy uses it yet.
    #[doc(hidden)]
    pub async fn deploy_implementation(&self, contract: Contract) -> Result<Address, ChainError> {
        let (artifact, extension) = contract.artifacts();
        let arguments = match extension {
            Some(extension) => self.deploy(extension, &[]).await?.abi_encode(),
            None => Vec::new(),
        };
        self.deploy(artifact, &arguments).await
    }
}
