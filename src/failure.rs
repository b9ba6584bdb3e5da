//! Every error as one sentence, a kind and an exit code.

use std::{
    fmt::{self, Display},
    io::{self, Write as _},
    process::ExitCode,
};

use floe_chain::ChainError;
use floe_codec::SpillError;
use floe_light::objects::ObjectErrorKind;
use floe_proto::files::FileError;
use floe_storage::NodeError;
use floe_testnet::TestnetError;
use serde_json::{Value, json};

use crate::report::plain;

/// The numbers are the exit codes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Failed = 1,
    Usage = 2,
    NotFound = 3,
    Unavailable = 4,
    InvalidBlob = 5,
    InsufficientFunds = 6,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Failed => "failed",
            Self::Usage => "usage",
            Self::NotFound => "not_found",
            Self::Unavailable => "unavailable",
            Self::InvalidBlob => "invalid_blob",
            Self::InsufficientFunds => "insufficient_funds",
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Failure {
    kind: Kind,
    message: String,
    /// Results that the command has despite the failure. They become a JSON field beside `error`.
    findings: Option<Box<(&'static str, Value)>>,
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&plain(&self.message))
    }
}

impl Failure {
    pub(crate) fn new(kind: Kind, message: impl Display) -> Self {
        Self { kind, message: message.to_string(), findings: None }
    }

    pub(crate) fn failed(message: impl Display) -> Self {
        Self::new(Kind::Failed, message)
    }

    pub(crate) fn usage(message: impl Display) -> Self {
        Self::new(Kind::Usage, message)
    }

    /// Says which of several things failed.
    pub(crate) fn about(self, subject: impl Display) -> Self {
        Self::new(self.kind, format_args!("{subject}: {}", self.message))
    }

    /// Converts the error of a read. If too few shards could serve it, their nodes may have lost the data
    /// for good, so this adds advice that would be wrong for a write.
    pub(crate) fn from_read_error(error: floe_light::Error) -> Self {
        let may_be_lost = matches!(error, floe_light::Error::Unavailable { .. });
        let is_late = matches!(error, floe_light::Error::TimedOut { .. });
        let mut failure = Self::from(error);
        if may_be_lost {
            failure.message += ", or restore it from your own copy with `floe upkeep FILE`";
        } else if is_late {
            failure.message += ", or allow more time with `floe read --timeout DURATION`";
        }
        failure
    }

    pub(crate) fn with(self, name: &'static str, findings: Value) -> Self {
        Self { findings: Some(Box::new((name, findings))), ..self }
    }

    pub(crate) fn to_json(&self) -> Value {
        json!({ "kind": self.kind.name(), "message": self.message })
    }

    pub(crate) fn print(self, json: bool) -> ExitCode {
        let mut document = json!({ "error": self.to_json() });
        self.findings.iter().for_each(|found| document[found.0] = found.1.clone());
        // With the output gone there is nobody to tell.
        let _ = if json {
            writeln!(io::stdout(), "{document}")
        } else {
            writeln!(io::stderr(), "error: {self}")
        };
        ExitCode::from(self.kind as u8)
    }
}

impl From<FileError> for Failure {
    fn from(error: FileError) -> Self {
        Self::usage(error)
    }
}

impl From<SpillError> for Failure {
    fn from(error: SpillError) -> Self {
        Self::failed(error)
    }
}

impl From<ChainError> for Failure {
    fn from(error: ChainError) -> Self {
        let kind = match &error {
            error if error.is_transient() => Kind::Unavailable,
            ChainError::InsufficientFunds { .. } | ChainError::OverBudget { .. } => {
                Kind::InsufficientFunds
            }
            ChainError::NoContract(_)
            | ChainError::NoPrecompiles
            | ChainError::Unsupported { .. } => Kind::Usage,
            _ => Kind::Failed,
        };
        Self::new(kind, error)
    }
}

impl From<floe_light::Error> for Failure {
    fn from(error: floe_light::Error) -> Self {
        use floe_light::Error::*;
        let kind = match error {
            Chain(error) => return error.into(),
            Object(ref error) => match error.kind() {
                ObjectErrorKind::Changed | ObjectErrorKind::Unwritable => Kind::Failed,
                ObjectErrorKind::NoSuchPath => Kind::NotFound,
                ObjectErrorKind::Malformed => Kind::InvalidBlob,
                _ => Kind::Usage,
            },
            Uninsurable { .. }
            | TooLarge(_)
            | BadTerm { .. }
            | NoChain
            | NoWallet
            | NoQuilt { .. }
            | NoFolder(_)
            | NoFile(_) => Kind::Usage,
            NotFound { .. } | NoRegistration(_) | NoName(_) | NotInsured(_) => Kind::NotFound,
            NoPeers(_)
            | Unavailable { .. }
            | TimedOut { .. }
            | Overtaken
            | Outlasted
            | UnreadableManifest(_)
            | NoProviders(_)
            | Unconfirmed(_) => Kind::Unavailable,
            Inconsistent(_) | Invalid { .. } => Kind::InvalidBlob,
            _ => Kind::Failed,
        };
        Self::new(kind, error)
    }
}

impl From<floe_s3::Error> for Failure {
    fn from(error: floe_s3::Error) -> Self {
        use floe_s3::ErrorKind::*;
        let kind = match error.kind {
            Usage => Kind::Usage,
            NotFound => Kind::NotFound,
            Unavailable => Kind::Unavailable,
            InsufficientFunds => Kind::InsufficientFunds,
            Damaged | Failed => Kind::Failed,
        };
        Self::new(kind, error)
    }
}

impl From<NodeError> for Failure {
    fn from(error: NodeError) -> Self {
        match error {
            NodeError::Chain(error) => error.into(),
            NodeError::NoNode(_)
            | NodeError::Exists(_)
            | NodeError::File(_)
            | NodeError::StaleKeys(_)
            | NodeError::RotationUnderWay => Self::usage(error),
            NodeError::NotRunning(_) => Self::new(Kind::Unavailable, error),
            _ => Self::failed(error),
        }
    }
}

impl From<TestnetError> for Failure {
    fn from(error: TestnetError) -> Self {
        match error {
            TestnetError::Chain(error) => error.into(),
            TestnetError::Node(error) => error.into(),
            TestnetError::NoQuorum { .. } | TestnetError::Stuck(_) => {
                Self::new(Kind::Unavailable, error)
            }
            TestnetError::Missing(_) | TestnetError::Usage(_) | TestnetError::File(_) => {
                Self::usage(error)
            }
            _ => Self::failed(error),
        }
    }
}
