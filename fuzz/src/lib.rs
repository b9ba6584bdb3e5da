//! Fuzz targets for Floe's parsers. `fuzz/run` gives them to libFuzzer, and a test
//! runs each on seeded mutations.
//!
//! A target panics if its parser does, or if what it accepts breaks a promise: that it reads back as it
//! was written, or that it is what the ID commits to. Each input is one party's untrusted bytes.

mod coding;
mod frames;
mod insurance;
mod messages;
mod names;
mod notices;
mod packing;
mod rounds;
mod servers;

/// One kind of input.
#[derive(Debug)]
pub struct Target {
    /// What `fuzz/run` calls it.
    pub name: &'static str,
    /// Parses an input, and says whether it was accepted.
    pub run: fn(&[u8]) -> bool,
    /// Inputs that are accepted.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// All of them.
pub static TARGETS: [Target; 24] = [
    Target { name: "messages", run: messages::run, seeds: messages::seeds },
    Target { name: "notices", run: notices::run, seeds: notices::seeds },
    Target { name: "frames", run: frames::run, seeds: frames::seeds },
    Target { name: "rounds", run: rounds::run, seeds: rounds::seeds },
    Target { name: "reports", run: insurance::reports, seeds: insurance::report_seeds },
    Target { name: "seals", run: insurance::proofs, seeds: insurance::proof_seeds },
    Target { name: "rpc", run: servers::rpc, seeds: servers::rpc_seeds },
    Target { name: "methods", run: servers::methods, seeds: servers::method_seeds },
    Target { name: "contracts", run: servers::contracts, seeds: servers::view_seeds },
    Target { name: "keys", run: names::keys, seeds: names::key_seeds },
    Target {
        name: "index",
        run: floe_storage::fuzzing::rows,
        seeds: floe_storage::fuzzing::row_seeds,
    },
    Target { name: "slivers", run: coding::slivers, seeds: coding::sliver_seeds },
    Target { name: "shares", run: coding::shares, seeds: coding::share_seeds },
    Target { name: "proofs", run: coding::proofs, seeds: coding::proof_seeds },
    Target { name: "quilts", run: packing::quilts, seeds: packing::quilt_seeds },
    Target { name: "manifests", run: packing::manifests, seeds: packing::manifest_seeds },
    Target {
        name: "packed",
        run: floe_light::objects::fuzzing::packed,
        seeds: floe_light::objects::fuzzing::packed_seeds,
    },
    Target {
        name: "encrypted",
        run: floe_light::objects::fuzzing::encrypted,
        seeds: floe_light::objects::fuzzing::encrypted_seeds,
    },
    Target { name: "buckets", run: floe_s3::fuzzing::run, seeds: floe_s3::fuzzing::seeds },
    Target { name: "ids", run: names::ids, seeds: names::id_seeds },
    Target { name: "settings", run: names::settings, seeds: names::settings_seeds },
    Target {
        name: "http",
        run: floe_gateway::fuzzing::request,
        seeds: floe_gateway::fuzzing::seeds,
    },
    Target {
        name: "records",
        run: floe_storage::fuzzing::records,
        seeds: floe_storage::fuzzing::record_seeds,
    },
    Target {
        name: "sealed",
        run: floe_storage::fuzzing::sealed,
        seeds: floe_storage::fuzzing::sealed_seeds,
    },
];

/// Runs a future on a clock that jumps over every wait.
fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(future)
}

/// An input whose first byte says what the rest is.
fn tagged(kind: u8, bytes: &[u8]) -> Vec<u8> {
    [&[kind], bytes].concat()
}

#[cfg(test)]
mod tests {
    use rand::{RngExt as _, SeedableRng as _, rngs::StdRng};

    use super::TARGETS;

    fn mutated(mut input: Vec<u8>, dice: &mut StdRng) -> Vec<u8> {
        for _ in 0..dice.random_range(1..4) {
            let at = dice.random_range(0..=input.len());
            let end = input.len().min(at + dice.random_range(1..9));
            match dice.random_range(0..6) {
                0 => input.truncate(at),
                1 => input.insert(at, dice.random()),
                2 => drop(input.drain(at..end)),
                3 => input[at..end].fill([0, 0x7f, 0x80, 0xff][dice.random_range(0..4)]),
                _ => input
                    .get_mut(at)
                    .into_iter()
                    .for_each(|byte| *byte ^= 1 << dice.random_range(0..8)),
            }
        }
        input
    }

    #[test]
    fn every_target_accepts_its_seeds_and_survives_their_mutations() {
        for target in &TARGETS {
            let (seeds, mut dice) = ((target.seeds)(), StdRng::seed_from_u64(1));
            for (number, seed) in seeds.iter().enumerate() {
                assert!((target.run)(seed), "{} refuses its seed {number}", target.name);
            }
            let inputs =
                seeds.iter().cycle().take(300).map(|seed| mutated(seed.clone(), &mut dice));
            assert!(inputs.filter(|input| !(target.run)(input)).count() > 0, "{}", target.name);
        }
    }
}
