//! The URL of a chain's server.

use std::{fmt, net::IpAddr, str::FromStr};

use reqwest::Url;

/// The URL of a chain's JSON-RPC server. It shows only its origin, since paths hold API keys.
#[derive(Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Endpoint(pub(crate) Url);

impl Endpoint {
    /// The whole URL.
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    /// Removes the parts of this URL that may be an API key from a server's message.
    pub(crate) fn redact(&self, text: &str) -> String {
        /// Shorter parts of a path or a query are words such as `v2` or `mainnet`.
        const MIN_KEY_LEN: usize = 8;
        let url = &self.0;
        let decoded = Vec::from_iter(url.query_pairs().map(|(_, value)| value));
        let query = url.query().unwrap_or_default().split('&');
        let values = query.map(|pair| pair.split_once('=').map_or(pair, |(_, value)| value));
        let parts = url.path().split('/').chain(values).chain(decoded.iter().map(AsRef::as_ref));
        let mut secrets: Vec<&str> =
            parts.chain([url.username()]).filter(|part| part.len() >= MIN_KEY_LEN).collect();
        secrets.extend(url.password().filter(|password| !password.is_empty()));
        // Replace the longest first, since one secret may contain another.
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        secrets.iter().fold(text.to_owned(), |text, secret| text.replace(secret, "[key]"))
    }

    pub(crate) fn is_loopback(&self) -> bool {
        let host = self.0.host_str().unwrap_or_default().trim_matches(['[', ']']);
        host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }
}

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url =
            Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        url.map(Self).ok_or("a chain's RPC URL has the form http://HOST:PORT or https://HOST/PATH")
    }
}

impl TryFrom<String> for Endpoint {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Endpoint> for String {
    fn from(endpoint: Endpoint) -> Self {
        endpoint.0.into()
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.origin().ascii_serialization())
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Endpoint({self})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_part_of_a_url_that_may_be_a_key_is_repeated() {
        let url = "https://username1:pw@rpc.example/v2/path-key-1?apikey=query%2Bkey&x=1";
        let said = "v2 username1:pw /v2/path-key-1 query%2Bkey query+key x=1";
        let shown = url.parse::<Endpoint>().unwrap().redact(said);
        assert_eq!(shown, "v2 [key]:[key] /v2/[key] [key] [key] x=1");
    }
}
