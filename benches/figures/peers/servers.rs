//! Finding a peer's program, and running its servers.

use std::{
    env,
    net::TcpListener,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use tempfile::TempDir;

use crate::harness::{Running, eventually, is_alive};

/// The path of a program, where `tools/install-peers.sh` puts it or else on `PATH`.
pub(crate) fn find(name: &str) -> PathBuf {
    let installed = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tools/.peers/{name}/bin"));
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = [installed].into_iter().chain(env::split_paths(&path));
    let program = folders.map(|folder| folder.join(name)).find(|program| program.is_file());
    let program =
        program.unwrap_or_else(|| panic!("{name} is missing; run tools/install-peers.sh"));
    program.canonicalize().unwrap()
}

/// Distinct ports of 127.0.0.1 that are free now.
pub(super) fn free_ports<const N: usize>() -> [u16; N] {
    let listeners = [(); N].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    listeners.map(|listener| listener.local_addr().unwrap().port())
}

/// The processes of one program and their folder. Dropping this kills them, and then removes the folder.
pub(super) struct Servers {
    program: PathBuf,
    processes: Vec<Running>,
    folder: TempDir,
}

impl Servers {
    pub(super) fn new(program: &Path) -> Self {
        Self {
            program: program.into(),
            processes: Vec::new(),
            folder: tempfile::tempdir().unwrap(),
        }
    }

    pub(super) fn program(&self) -> &Path {
        &self.program
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The program with the words of `line`. It runs in the folder, and sees none of the user's settings.
    pub(super) fn command(&self, line: &str) -> Command {
        let mut command = Command::new(&self.program);
        command.args(line.split_whitespace()).current_dir(&self.folder).stdin(Stdio::null());
        command.env_clear().env("HOME", self.folder.path()).env("TMPDIR", self.folder.path());
        command
    }

    pub(super) fn start(&mut self, line: &str) {
        self.processes.push(Running::start(&mut self.command(line)));
    }

    /// Waits for a condition. If a server ends meanwhile, this fails with its output.
    #[track_caller]
    pub(super) fn until(&self, what: &str, mut condition: impl FnMut() -> bool) {
        eventually(what, || {
            if let Some(ended) = self.processes.iter().find(|process| !is_alive(process.pid())) {
                panic!("a server has ended: {}{}", ended.printed(), ended.warned());
            }
            condition()
        });
    }
}
