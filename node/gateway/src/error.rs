//! Every failure as a status code and the JSON body that Walrus's clients read.

use std::fmt::Display;

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use floe_chain::{ChainError, format_amount};
use floe_codec::SpillError;
use floe_light::{Error, objects::ObjectErrorKind};
use serde_json::json;

const DAEMON: &str = "daemon.walrus.space";
const AUTH: &str = "auth.publisher.walrus.space";

/// What went wrong. The text in a variant is its `reason`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    Malformed,
    Invalid(&'static str),
    /// A token is sound, and does not cover the request.
    Uncovered(&'static str),
    Unauthenticated(&'static str),
    Denied(&'static str),
    ReadTooLarge,
    NotFound(&'static str),
    Method,
    TooSlow,
    Precondition,
    BodyTooLarge,
    Range,
    KeyReused,
    Overloaded,
    Blocked,
    Internal,
    Retrieval,
    NoChain,
    Unavailable,
    Unconfirmed,
    TimedOut,
}

impl Cause {
    pub(crate) fn because(self, message: impl Display) -> ApiError {
        ApiError { cause: self, message: message.to_string() }
    }

    /// The code, `status`, `reason` and `domain`.
    fn fields(self) -> (u16, &'static str, &'static str, &'static str) {
        match self {
            Self::Malformed => (400, "INVALID_ARGUMENT", "MALFORMED_REQUEST", DAEMON),
            Self::Invalid(reason) => (400, "INVALID_ARGUMENT", reason, DAEMON),
            Self::Uncovered(reason) => (400, "FAILED_PRECONDITION", reason, AUTH),
            Self::Unauthenticated(reason) => (401, "UNAUTHENTICATED", reason, AUTH),
            Self::Denied(reason) => (403, "PERMISSION_DENIED", reason, DAEMON),
            Self::ReadTooLarge => (403, "SIZE_EXCEEDED", "BLOB_TOO_LARGE", DAEMON),
            Self::NotFound(reason) => (404, "NOT_FOUND", reason, DAEMON),
            Self::Method => (405, "UNIMPLEMENTED", "METHOD_NOT_ALLOWED", DAEMON),
            Self::TooSlow => (408, "DEADLINE_EXCEEDED", "BODY_TOO_SLOW", DAEMON),
            Self::Precondition => (412, "FAILED_PRECONDITION", "PRECONDITION_FAILED", DAEMON),
            Self::BodyTooLarge => (413, "SIZE_EXCEEDED", "BODY_TOO_LARGE", DAEMON),
            Self::Range => (416, "RANGE_NOT_SATISFIABLE", "INVALID_BYTE_RANGE", DAEMON),
            Self::KeyReused => (422, "INVALID_ARGUMENT", "IDEMPOTENCY_KEY_REUSED", DAEMON),
            Self::Overloaded => (429, "RESOURCE_EXHAUSTED", "TOO_MANY_REQUESTS", DAEMON),
            Self::Blocked => (451, "UNAVAILABLE_FOR_LEGAL_REASONS", "FORBIDDEN_BLOB", DAEMON),
            Self::Internal => (500, "INTERNAL", "INTERNAL_ERROR", "global"),
            Self::Retrieval => (503, "UNAVAILABLE", "SLIVER_RETRIEVAL_FAILED", DAEMON),
            Self::NoChain => (501, "UNIMPLEMENTED", "NO_CHAIN", DAEMON),
            Self::Unavailable => (503, "UNAVAILABLE", "BLOB_UNAVAILABLE", DAEMON),
            Self::Unconfirmed => (504, "DEADLINE_EXCEEDED", "INSUFFICIENT_CONFIRMATIONS", DAEMON),
            Self::TimedOut => (504, "DEADLINE_EXCEEDED", "READ_TIMED_OUT", DAEMON),
        }
    }
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub(crate) struct ApiError {
    pub(crate) cause: Cause,
    message: String,
}

impl ApiError {
    /// Converts the error of reading a path in a packed folder, where a folder or a link is no file.
    pub(crate) fn from_path_error(error: Error) -> Self {
        match &error {
            Error::Object(found) if found.kind() == ObjectErrorKind::WrongKind => {
                NO_PATCH.because("that path names a folder or a link, and no file")
            }
            _ => error.into(),
        }
    }

    /// Replaces one cause by another, for a route where Walrus reports it differently.
    pub(crate) fn replace_cause(self, from: Cause, to: Cause) -> Self {
        Self { cause: if self.cause == from { to } else { self.cause }, ..self }
    }
}

pub(crate) const NO_BLOB: Cause = Cause::NotFound("BLOB_NOT_FOUND");
pub(crate) const NO_PATCH: Cause = Cause::NotFound("QUILT_PATCH_NOT_FOUND");

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let cause = match &error {
            Error::Spill(error) => return (*error).into(),
            Error::NoChain => {
                return Cause::NoChain.because("this gateway has no chain; ask by blob ID");
            }
            Error::NotFound { .. } | Error::Invalid { .. } => NO_BLOB,
            Error::NoName(_) | Error::Chain(ChainError::Unsupported { .. }) => {
                Cause::NotFound("NAME_NOT_FOUND")
            }
            Error::Chain(ChainError::OverBudget { cost, limit, .. }) => {
                let [cost, limit] = [*cost, *limit].map(format_amount);
                return Cause::Denied("COST_TOO_HIGH").because(format_args!("the upload costs {cost}, and this gateway pays at most {limit} for one; store less, or for fewer epochs"));
            }
            Error::Unfinished { .. } => Cause::Unconfirmed,
            Error::TimedOut { .. } => Cause::TimedOut,
            Error::NoQuilt { .. } => NO_PATCH,
            Error::NoFolder(_) | Error::NoFile(_) | Error::BadTerm { .. } => Cause::Malformed,
            Error::Blocked(_) => Cause::Blocked,
            Error::BlocklistIncomplete => Cause::Unavailable,
            Error::Object(error) => match error.kind() {
                ObjectErrorKind::WrongKind => {
                    return Cause::Malformed.because("that is no ID of a quilt or a folder");
                }
                ObjectErrorKind::WrongKey => {
                    return Cause::Denied("ENCRYPTED")
                        .because("the folder is encrypted; read it with `floe read --decrypt`");
                }
                ObjectErrorKind::NoSuchPath => NO_PATCH,
                ObjectErrorKind::Malformed => Cause::Malformed,
                // The only other such error of a read is a listing that is too large.
                _ => Cause::ReadTooLarge,
            },
            Error::TooLarge(_) => Cause::BodyTooLarge,
            Error::NoPeers(_) | Error::Unavailable { .. } | Error::Overtaken => Cause::Unavailable,
            Error::Chain(error) if error.is_transient() => Cause::Unavailable,
            _ => Cause::Internal,
        };
        cause.because(error)
    }
}

impl From<ChainError> for ApiError {
    fn from(error: ChainError) -> Self {
        Error::Chain(error).into()
    }
}

impl From<SpillError> for ApiError {
    fn from(error: SpillError) -> Self {
        tracing::error!("{error}");
        Cause::Internal.because("the gateway's temporary files failed; tell its operator")
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let (code, status, reason, domain) = self.cause.fields();
        let mut details = vec![
            json!({ "@type": "ErrorInfo", "reason": reason, "domain": domain, "metadata": {} }),
        ];
        if self.cause == Cause::Internal {
            let trace = format!("{:032x}", rand::random::<u128>());
            tracing::warn!(trace, "a request failed: {}", self.message);
            details.push(json!({ "@type": "DebugInfo", "stackEntries": [], "detail": format!("TraceID: {trace}") }));
        }
        let body = json!({ "error": { "status": status, "code": code, "message": self.message, "details": details } });
        let mut response =
            (StatusCode::from_u16(code).expect("the codes are fixed"), Json(body)).into_response();
        let advice = match code {
            401 => Some((header::WWW_AUTHENTICATE, "Bearer")),
            429 => Some((header::RETRY_AFTER, "1")),
            503 => Some((header::RETRY_AFTER, "5")),
            _ => None,
        };
        response
            .headers_mut()
            .extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}
