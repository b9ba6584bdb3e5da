//! Nodes that join and leave.

use floe_chain::format_amount;
use floe_proto::{U256, files};
use floe_storage::NodeFolder;

use super::{PLAN, Part, Testnet};
use crate::TestnetError;

impl Testnet {
    /// Registers and starts a new node, which gets its seat with the next epoch. Returns its number.
    pub async fn add(&self, stake: Option<U256>) -> Result<usize, TestnetError> {
        let _lock = self.lock_for(&[]).await?;
        let (mut plan, founder) = (self.plan()?, self.founder()?);
        let (stake, least) =
            (stake.unwrap_or(plan.stake), founder.chain().parameters().await?.min_stake);
        if stake < least {
            let problem = format!("a node stakes at least {}; raise --stake", format_amount(least));
            return Err(TestnetError::Usage(problem));
        }
        let index = plan.nodes;
        plan.nodes += 1;
        let plan = plan.checked()?;
        self.enrol(plan, index, &founder, stake).await?;
        files::write_settings(&self.folder.join(PLAN), &plan)?;
        self.start_parts(&[Part::Node(index)], None).await?;
        self.until_sealed(plan).await.map(|()| index)
    }

    /// Makes a node give up its seat with the next epoch. Its process goes on, to hand over.
    pub async fn remove(&self, index: usize) -> Result<(), TestnetError> {
        let _lock = self.lock_for(&[Part::Node(index)]).await?;
        let founder = self.founder()?;
        let pool = NodeFolder::open(&self.folder_of(Part::Node(index)))?.pool(&founder).await?;
        if let Some(pool) = pool.filter(|pool| !pool.leaving) {
            founder.leave(pool.id).await?;
        }
        Ok(())
    }
}
