//! The target `FLOE_TARGET` under libFuzzer, with its seeds written to `FLOE_CORPUS`. `fuzz/run` builds
//! and runs it. Without a target it lists them all.
#![no_main]

use std::{env, fs, path::Path, process, sync::LazyLock};

use floe_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let Ok(name) = env::var("FLOE_TARGET") else {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        process::exit(0);
    };
    TARGETS.iter().find(|target| target.name == name).expect("there is no such target")
});

fn plant_seeds() {
    for (number, seed) in (TARGET.seeds)().into_iter().enumerate() {
        let corpus = env::var("FLOE_CORPUS").expect("FLOE_CORPUS is set");
        fs::write(Path::new(&corpus).join(format!("seed-{number}")), seed)
            .expect("the folder exists");
    }
}

libfuzzer_sys::fuzz_target!(init: plant_seeds(), |input: &[u8]| {
    (TARGET.run)(input);
});
