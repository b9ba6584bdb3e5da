//! The tokens that let an upload spend the wallet, each of them once.

use std::{
    collections::{HashMap, hash_map::Entry},
    fmt, slice,
    sync::{Mutex, MutexGuard, PoisonError},
};

use axum::http::{HeaderMap, header};
use floe_proto::Address;
use jsonwebtoken::{
    Algorithm, AlgorithmFamily, DecodingKey, Validation, dangerous::insecure_decode_claims,
    errors::ErrorKind, get_current_timestamp,
};
use serde::Deserialize;
use serde_json::Value;
use sha2::{Digest as _, Sha256};

use crate::{
    SetupError,
    error::{ApiError, Cause},
    ids::parse_address,
};

/// The seconds for which a token still counts after its expiry.
const LEEWAY: u64 = 60;
const MAX_SPENT: usize = 10_000;
/// The end of the year 9999.
const LAST_SECOND: f64 = 253_402_300_799.0;

/// What the bearer token of an upload must be. By default its signature and expiry go unchecked.
#[derive(Default)]
pub struct Jwt {
    key: Option<(DecodingKey, Validation)>,
    /// The seconds from `iat` to `exp`, unless this is 0.
    pub lifetime: u64,
    /// Whether a claim about the size is checked against `Content-Length` too, before the token is spent.
    pub checks_upload: bool,
    /// What `aud` must be or list. With none, any `aud` is taken.
    pub audience: Option<String>,
    /// The hash of each `jti`, and the last second in which its token counts.
    spent: Mutex<HashMap<[u8; 32], u64>>,
}

impl fmt::Debug for Jwt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Jwt").field("lifetime", &self.lifetime).finish_non_exhaustive()
    }
}

#[derive(Deserialize)]
pub(crate) struct Claims {
    /// Times are seconds since 1970, and may have a fraction.
    exp: f64,
    jti: String,
    iat: Option<f64>,
    #[serde(default)]
    aud: Value,
    #[serde(default)]
    sub: Value,
    send_object_to: Option<String>,
    epochs: Option<u64>,
    max_epochs: Option<u64>,
    size: Option<u64>,
    max_size: Option<u64>,
    /// Only `true` counts, so that a token with another use for this name stays valid.
    #[serde(default)]
    manage: Value,
}

fn require(holds: bool, reason: &'static str, problem: &str) -> Result<(), ApiError> {
    holds.then_some(()).ok_or_else(|| Cause::Uncovered(reason).because(problem))
}

fn covers(exact: Option<u64>, most: Option<u64>, value: u64) -> bool {
    exact.is_none_or(|exact| value == exact) && most.is_none_or(|most| value <= most)
}

impl Claims {
    /// Whom the token is for, or null.
    pub(crate) fn subject(&self) -> &Value {
        &self.sub
    }

    pub(crate) fn check_managing(&self) -> Result<(), ApiError> {
        require(
            self.manage == true,
            "INVALID_MANAGE",
            "the token is only for an upload, since it lacks the claim `\"manage\": true`",
        )
    }

    pub(crate) fn check_size(&self, size: u64) -> Result<(), ApiError> {
        require(
            covers(self.size, self.max_size, size),
            "INVALID_SIZE",
            &format!("the token is not for {size} bytes"),
        )
    }

    pub(crate) fn check_order(
        &self,
        epochs: u32,
        receiver: Option<Address>,
    ) -> Result<(), ApiError> {
        let is_covered = covers(self.epochs, self.max_epochs, epochs.into());
        let allowed = match (self.epochs, self.max_epochs) {
            (Some(exact), _) => format!("exactly {exact}"),
            (None, most) => format!("at most {}", most.unwrap_or_default()),
        };
        let problem = format!("`epochs` is {epochs}, and the token is for {allowed}");
        require(is_covered, "INVALID_EPOCHS", &problem)?;
        let is_named = |claimed: &str| receiver.is_some() && parse_address(claimed) == receiver;
        require(
            self.send_object_to.as_deref().is_none_or(is_named),
            "INVALID_SEND_OBJECT_TO",
            "`send_object_to` is not the token's",
        )
    }

    fn name(&self) -> [u8; 32] {
        Sha256::digest(&self.jti).into()
    }
}

impl Jwt {
    /// Tokens that are signed with this algorithm, such as `HS256`. `key` is the secret or the public
    /// key: text, PEM, or `0x` and the hex digits of a secret, of PEM or of DER.
    pub fn signed(algorithm: &str, key: &str) -> Result<Self, SetupError> {
        let algorithm: Algorithm =
            algorithm.parse().map_err(|_| SetupError::Algorithm(algorithm.into()))?;
        let bytes: Vec<u8> = key
            .strip_prefix("0x")
            .map_or(Ok(key.into()), hex::decode)
            .map_err(|_| SetupError::Key)?;
        let is_pem = bytes.starts_with(b"-----BEGIN");
        let key = match (algorithm.family(), is_pem) {
            // A public key is no secret, and anyone could sign with it.
            (AlgorithmFamily::Hmac, false) => DecodingKey::from_secret(&bytes),
            (AlgorithmFamily::Rsa, true) => DecodingKey::from_rsa_pem(&bytes),
            (AlgorithmFamily::Ec, true) => DecodingKey::from_ec_pem(&bytes),
            (AlgorithmFamily::Ed, true) => DecodingKey::from_ed_pem(&bytes),
            _ if is_pem || bytes.is_empty() || !key.starts_with("0x") => {
                return Err(SetupError::Key);
            }
            (AlgorithmFamily::Rsa, _) => Ok(DecodingKey::from_rsa_der(&bytes)),
            (AlgorithmFamily::Ec, _) => Ok(DecodingKey::from_ec_der(&bytes)),
            _ => Ok(DecodingKey::from_ed_der(&bytes)),
        };
        let mut validation = Validation::new(algorithm);
        (validation.leeway, validation.validate_nbf, validation.validate_aud) =
            (LEEWAY, true, false);
        Ok(Self { key: Some((key.map_err(|_| SetupError::Key)?, validation)), ..Self::default() })
    }

    pub(crate) fn checks_signature(&self) -> bool {
        self.key.is_some()
    }

    /// The claims of the request's token, which is not spent by this.
    pub(crate) fn verify(&self, headers: &HeaderMap) -> Result<Claims, ApiError> {
        let given = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.split_once(' '));
        let Some((_, token)) = given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        else {
            return Err(Cause::Unauthenticated("MISSING_TOKEN")
                .because("this gateway publishes only with a bearer token"));
        };
        let claims = match &self.key {
            Some((key, validation)) => {
                jsonwebtoken::decode(token.trim(), key, validation).map(|token| token.claims)
            }
            None => insecure_decode_claims(token.trim()),
        };
        let claims: Claims = claims.map_err(|error| match error.kind() {
            ErrorKind::ExpiredSignature => {
                Cause::Unauthenticated("EXPIRED_SIGNATURE").because("the token has expired")
            }
            ErrorKind::InvalidSignature => Cause::Unauthenticated("INVALID_SIGNATURE")
                .because("the token's signature is wrong"),
            ErrorKind::InvalidToken | ErrorKind::Base64(_) | ErrorKind::Utf8(_) => {
                Cause::Uncovered("INVALID_TOKEN")
                    .because("the token is no JWT, which has three parts with dots between them")
            }
            ErrorKind::InvalidAlgorithm => Cause::Uncovered("INVALID_TOKEN")
                .because("the token is signed with another algorithm than this gateway takes"),
            ErrorKind::ImmatureSignature => {
                Cause::Uncovered("INVALID_TOKEN").because("the token's `nbf` has not come yet")
            }
            _ => Cause::Uncovered("INVALID_TOKEN")
                .because(format_args!("the token is unusable: {error}")),
        })?;
        require(
            (0.0..=LAST_SECOND).contains(&claims.exp),
            "INVALID_TIMESTAMP",
            "the token's `exp` is no time",
        )?;
        let lifetime = claims.iat.map(|issued| (claims.exp - issued).round() as u64);
        let problem = format!("a token's `exp` must be {} seconds after its `iat`", self.lifetime);
        require(
            self.lifetime == 0 || lifetime == Some(self.lifetime),
            "INVALID_EXPIRATION",
            &problem,
        )?;
        let audiences = claims.aud.as_array().map_or(slice::from_ref(&claims.aud), Vec::as_slice);
        let is_for_us =
            self.audience.as_ref().is_none_or(|own| audiences.iter().any(|aud| aud == own));
        require(is_for_us, "INVALID_TOKEN", "the token's `aud` does not name this gateway")?;
        let is_clear =
            claims.epochs.and(claims.max_epochs).or(claims.size.and(claims.max_size)).is_none();
        require(
            is_clear,
            "INCONSISTENT_TOKEN",
            "the token has both an exact claim and a maximum for one thing",
        )?;
        if self.spent().contains_key(&claims.name()) { Err(replayed()) } else { Ok(claims) }
    }

    pub(crate) fn spend(&self, claims: &Claims) -> Result<(), ApiError> {
        let (mut spent, now, last) =
            (self.spent(), get_current_timestamp(), claims.exp.ceil() as u64 + LEEWAY);
        // Expiry is checked again, since a used token may have expired and been forgotten during the wait in the queue.
        if self.checks_signature() && last < now {
            return Err(Cause::Unauthenticated("EXPIRED_SIGNATURE")
                .because("the token expired while it waited"));
        }
        spent.retain(|_, last| *last >= now);
        if spent.len() >= MAX_SPENT {
            return Err(Cause::Internal
                .because("too many tokens are in use; try again when some have expired"));
        }
        match spent.entry(claims.name()) {
            Entry::Occupied(_) => return Err(replayed()),
            Entry::Vacant(place) => place.insert(last),
        };
        Ok(())
    }

    fn spent(&self) -> MutexGuard<'_, HashMap<[u8; 32], u64>> {
        self.spent.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn replayed() -> ApiError {
    Cause::Unauthenticated("TOKEN_ALREADY_USED").because("the token has been used; get another")
}
