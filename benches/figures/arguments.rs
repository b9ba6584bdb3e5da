//! The command line: the names of benchmarks, and the other programs that they are compared with.

use std::{env, path::PathBuf, sync::LazyLock};

pub(crate) static ARGUMENTS: LazyLock<Arguments> = LazyLock::new(Arguments::parse);

#[derive(Default)]
pub(crate) struct Arguments {
    /// The benchmarks to run. All run if there is none.
    pub(crate) chosen: Vec<String>,
    /// The name and the command of each `--peer NAME=COMMAND`.
    pub(crate) encoders: Vec<(String, String)>,
    /// The binary that `--released PATH` names.
    pub(crate) released: Option<PathBuf>,
}

impl Arguments {
    fn parse() -> Self {
        // Cargo adds `--bench`.
        let mut words = env::args().skip(1).filter(|word| word != "--bench");
        let mut arguments = Self::default();
        while let Some(word) = words.next() {
            match word.as_str() {
                "--peer" => {
                    let peer = words.next().unwrap_or_default();
                    let (name, command) = peer.split_once('=').expect("give --peer NAME=COMMAND");
                    arguments.encoders.push((name.into(), command.into()));
                }
                "--released" => {
                    let path = PathBuf::from(words.next().unwrap_or_default()).canonicalize();
                    arguments.released = Some(path.expect("give --released the path of a binary"));
                }
                _ => arguments.chosen.push(word),
            }
        }
        arguments
    }
}
