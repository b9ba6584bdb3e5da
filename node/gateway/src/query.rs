//! A request's query. What no handler has taken from it is an error.

use std::str::FromStr;

use axum::http::Uri;
use floe_codec::Check;

use crate::error::{ApiError, Cause};

pub(crate) struct Query(Vec<(String, String)>);

impl Query {
    pub(crate) fn of(uri: &Uri) -> Self {
        Self(
            form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes())
                .into_owned()
                .collect(),
        )
    }

    /// `expected` says what the value must be.
    pub(crate) fn take_with<T>(
        &mut self,
        name: &str,
        expected: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, ApiError> {
        let Some(at) = self.0.iter().position(|(key, _)| key == name) else { return Ok(None) };
        let wrong = || Cause::Malformed.because(format_args!("`{name}` must be {expected}"));
        parse(&self.0.remove(at).1).map(Some).ok_or_else(wrong)
    }

    pub(crate) fn text(&mut self, name: &str) -> Result<Option<String>, ApiError> {
        self.take_with(name, "text", |text| Some(text.to_owned()))
    }

    pub(crate) fn number<T: FromStr>(&mut self, name: &str) -> Result<Option<T>, ApiError> {
        self.take_with(name, "a whole number within range", |text| text.parse().ok())
    }

    pub(crate) fn flag(&mut self, name: &str) -> Result<bool, ApiError> {
        Ok(self.boolean(name)?.unwrap_or(false))
    }

    pub(crate) fn boolean(&mut self, name: &str) -> Result<Option<bool>, ApiError> {
        self.take_with(name, "true or false", |text| text.parse().ok())
    }

    /// The two flags of a read, which come last.
    pub(crate) fn into_check(mut self) -> Result<Check, ApiError> {
        let chosen =
            check(self.flag("strict_consistency_check")?, self.flag("skip_consistency_check")?);
        self.finish().and(chosen)
    }

    pub(crate) fn finish(self) -> Result<(), ApiError> {
        let Some((name, _)) = self.0.first() else { return Ok(()) };
        Err(Cause::Malformed
            .because(format_args!("the parameter `{name:.60}` is unknown, or comes twice")))
    }
}

pub(crate) fn check(is_strict: bool, is_skipped: bool) -> Result<Check, ApiError> {
    match (is_strict, is_skipped) {
        (true, true) => Err(Cause::Invalid("INVALID_CONSISTENCY_CHECK")
            .because("a check can't be both strict and skipped")),
        (true, false) => Ok(Check::Strict),
        (false, true) => Ok(Check::Skip),
        (false, false) => Ok(Check::Default),
    }
}
