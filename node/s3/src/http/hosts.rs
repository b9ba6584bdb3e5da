//! Telling a bucket's own host name from that of the server.

use std::sync::Arc;

use http::{Request, header};
use s3s::{
    S3Result,
    host::{S3Host, VirtualHost},
};

/// The domains whose subdomains are buckets. Under any other host, the path names the bucket.
#[derive(Clone)]
pub(super) struct Hosts(Arc<[String]>);

impl Hosts {
    pub(super) fn new(domains: &[String]) -> Self {
        let mut all = Vec::from_iter(domains.iter().map(|domain| domain.to_ascii_lowercase()));
        all.push("localhost".into());
        all.sort_by_key(|domain| usize::MAX - domain.len());
        Self(all.into())
    }

    fn bucket_in(&self, host: &str) -> Option<String> {
        let name = host.split(':').next()?.to_ascii_lowercase();
        let before = |domain: &String| {
            name.strip_suffix(domain.as_str())
                .filter(|start| start.is_empty() || start.ends_with('.'))
        };
        self.0.iter().find_map(before)?.strip_suffix('.').map(str::to_owned)
    }

    pub(super) fn bucket_of<B>(&self, request: &Request<B>) -> String {
        let host = request.headers().get(header::HOST).and_then(|host| host.to_str().ok());
        let in_path = || request.uri().path().split('/').nth(1).unwrap_or_default().to_owned();
        host.and_then(|host| self.bucket_in(host)).unwrap_or_else(in_path)
    }
}

impl S3Host for Hosts {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        Ok(self.bucket_in(host).into_iter().fold(VirtualHost::new(host), VirtualHost::with_bucket))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_subdomain_of_the_longest_matching_domain_is_a_bucket() {
        let hosts = Hosts::new(&["example.com".into(), "S3.example.com".into()]);
        for (host, bucket) in [
            ("a.b.s3.example.com:443", Some("a.b")),
            ("Photos.localhost:31418", Some("photos")),
            ("s3.example.com", None),
            ("notlocalhost", None),
            ("nas.lan:31418", None),
            ("[::1]:31418", None),
        ] {
            assert_eq!(hosts.bucket_in(host).as_deref(), bucket, "{host}");
        }
    }
}
