//! The order in which one attempt tries the ways to heal a blob. It does no I/O.

use floe_codec::Axis;

use super::HealError;

/// After this many attempts that found too few symbols, the blob is decoded whatever that costs. Too few
/// nodes may be left for `C` secondary slivers ever to be there.
const MISSES_BEFORE_DECODING: u8 = 3;

/// What the driver has to do next.
#[derive(Debug)]
pub(super) enum Step {
    /// Decode the whole blob from slivers of this kind, and report that to [`Plan::handle_decoding`].
    Decode(Axis),
    /// Copy or recover each sliver, and report that to [`Plan::handle_recovery`].
    Recover,
    Finish(Result<(), HealError>),
}

#[derive(Debug)]
pub(super) struct Plan {
    misses: u8,
    /// Why recovery has failed, and the kinds of sliver that are left to decode from.
    fallback: Option<(HealError, Option<Axis>)>,
}

impl Plan {
    /// Returns the plan and its first step. Copying from an old owner takes no coding, so it comes first.
    pub(super) fn new(has_old_owner: bool, is_decoding_cheaper: bool, misses: u8) -> (Self, Step) {
        let first = if is_decoding_cheaper && !has_old_owner {
            Step::Decode(Axis::Primary)
        } else {
            Step::Recover
        };
        (Self { misses, fallback: None }, first)
    }

    pub(super) fn handle_decoding(&mut self, has_worked: bool) -> Step {
        match (has_worked, self.fallback.take()) {
            (true, _) => Step::Finish(Ok(())),
            (false, None) => Step::Recover,
            (false, Some((error, Some(axis)))) => {
                self.fallback = Some((error, None));
                Step::Decode(axis)
            }
            (false, Some((error, None))) => Step::Finish(Err(error)),
        }
    }

    pub(super) fn handle_recovery(&mut self, outcome: Result<(), HealError>) -> Step {
        match outcome {
            Err(error @ HealError::Short { .. }) if self.misses >= MISSES_BEFORE_DECODING => {
                self.fallback = Some((error, Some(Axis::Secondary)));
                Step::Decode(Axis::Primary)
            }
            outcome => Step::Finish(outcome),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The steps of an attempt in which only the step called `works` succeeds.
    fn steps((mut plan, mut step): (Plan, Step), works: &str) -> Vec<String> {
        let mut taken = Vec::new();
        loop {
            let name = format!("{step:?}");
            let short = HealError::Short { what: "symbols", detail: String::new() };
            step = match step {
                Step::Decode(_) => plan.handle_decoding(name == works),
                Step::Recover => {
                    plan.handle_recovery(if name == works { Ok(()) } else { Err(short) })
                }
                Step::Finish(outcome) => {
                    taken
                        .push(outcome.map_or_else(|error| error.to_string(), |()| "healed".into()));
                    return taken;
                }
            };
            taken.push(name);
        }
    }

    #[test]
    fn the_cheaper_way_comes_first_and_recovery_follows_a_failed_decoding() {
        assert_eq!(
            steps(Plan::new(false, true, 0), "Decode(Primary)"),
            ["Decode(Primary)", "healed"]
        );
        assert_eq!(
            steps(Plan::new(false, true, 0), "Recover"),
            ["Decode(Primary)", "Recover", "healed"]
        );
        assert_eq!(steps(Plan::new(true, true, 0), "Recover"), ["Recover", "healed"]);
    }

    #[test]
    fn repeated_misses_lead_to_decoding_from_either_kind_of_sliver() {
        let short = "the other nodes have too few symbols";
        assert_eq!(steps(Plan::new(false, false, 2), "Decode(Primary)"), ["Recover", short]);
        let both = ["Recover", "Decode(Primary)", "Decode(Secondary)"];
        assert_eq!(
            steps(Plan::new(false, false, 3), "Decode(Secondary)"),
            [&both[..], &["healed"]].concat()
        );
        assert_eq!(steps(Plan::new(false, false, 3), "nothing"), [&both[..], &[short]].concat());
        let (mut plan, _) = Plan::new(false, false, 3);
        assert!(matches!(
            plan.handle_recovery(Err(HealError::Paused)),
            Step::Finish(Err(HealError::Paused))
        ));
    }
}
