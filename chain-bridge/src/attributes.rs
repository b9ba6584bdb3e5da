//! The keys and values that an owner attaches to a registration.

use std::collections::BTreeMap;

use floe_proto::{RegistrationId, U256};

use crate::{
    Account, Chain, ChainError,
    abi::{Attributes, Floe},
};

impl Chain {
    /// A registration's attributes. Its owner chose the text, so escape it before showing it.
    #[doc(hidden)]
    pub async fn attributes(
        &self,
        id: RegistrationId,
    ) -> Result<BTreeMap<String, String>, ChainError> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let entries = self.view(Floe::attributesCall { number: id.0 }).await?;
        Ok(entries.iter().map(|entry| (text(&entry.key), text(&entry.value))).collect())
    }
}

impl Account {
    /// Sets attributes of a live registration, in order. An empty value removes its key.
    #[doc(hidden)]
    pub async fn set_attributes(
        &self,
        id: RegistrationId,
        changes: &[(String, String)],
    ) -> Result<(), ChainError> {
        let entry = |(key, value): &(String, String)| Attributes::Entry {
            key: key.clone().into_bytes().into(),
            value: value.clone().into_bytes().into(),
        };
        let changes = changes.iter().map(entry).collect();
        self.call(U256::ZERO, Floe::setAttributesCall { number: id.0, changes }).await
    }
}
