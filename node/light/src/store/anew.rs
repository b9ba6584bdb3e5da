//! Storing a blob under a registration of its own, as a publisher does for each of its users.

use std::{slice, time::Duration};

use floe_chain::{BlobState, ChainError, Registration};
use floe_codec::Encoding;
use floe_proto::{Address, RegistrationId, U256};
use tokio::time::sleep;

use super::StoreOptions;
use crate::{Client, Error, Progress};

/// The seconds before each further try at what has been paid for.
const RETRIES: [u64; 5] = [0, 1, 2, 4, 8];

impl Client {
    /// Stores a blob under a new registration that belongs to `owner`, whatever others there are.
    /// Returns that and its cost in wei. Every call pays in coins, also one that repeats a failure.
    pub async fn store_anew(
        &self,
        blob: &Encoding,
        options: StoreOptions,
        owner: Address,
    ) -> Result<(Registration, U256), Error> {
        let account = self.writer_of(slice::from_ref(blob), options).await?;
        let (chain, layout) = (account.chain(), blob.metadata().layout());
        let order = (blob.id(), layout.blob_len());
        self.reach_quorum(&chain.committee().await?).await?;
        (self.progress)(Progress::Paying);
        let mut clock = chain.clock().await?;
        let (number, cost) = loop {
            let cost = clock.cost(layout.stored_size(), options.epochs);
            let paid =
                account.register_anew(order, options.epochs, options.permanent, cost, owner).await;
            let price = clock.price;
            if let Err(ChainError::Reverted(_)) = paid {
                clock = chain.clock().await?;
            }
            if clock.price == price {
                break (paid?, cost);
            }
        };

        let mut outcome = self.see_through(blob, number, owner).await;
        for pause in RETRIES {
            if outcome.is_ok() {
                break;
            }
            sleep(Duration::from_secs(pause)).await;
            outcome = self.see_through(blob, number, owner).await;
        }
        let unfinished =
            |cause: Option<Error>| Error::Unfinished { id: blob.id(), cause: cause.map(Box::new) };
        Ok((outcome.map_err(unfinished)?, cost))
    }

    /// Fails with no error if the chain has lost the registration or its certificate.
    async fn see_through(
        &self,
        blob: &Encoding,
        number: RegistrationId,
        owner: Address,
    ) -> Result<Registration, Option<Error>> {
        for is_uploaded in [false, true] {
            let seen = self.chain()?.registration(number).await.map_err(Error::from)?;
            // After a reorganisation the number may be another's.
            match seen.registration.filter(|own| (own.blob, own.owner) == (blob.id(), owner)) {
                Some(own) if own.state == BlobState::Certified => return Ok(own),
                Some(own) if own.state.is_live() && !is_uploaded => {
                    self.upload(vec![(blob, number, seen.block)]).await?
                }
                _ => break,
            }
        }
        Err(None)
    }
}
