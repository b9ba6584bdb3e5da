//! A small S3 client, which signs with version 4 and shares no code with the server.

use std::time::{Duration, UNIX_EPOCH};

use alloy::hex;
use bytes::Bytes;
use hmac::{Hmac, KeyInit as _, Mac as _};
use reqwest::header::HeaderMap;
use serde_json::Value;
use sha2::{Digest as _, Sha256};

use crate::harness::{block_on, http, text};

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

impl Answer {
    /// The texts of the elements with this name.
    pub(crate) fn all(&self, name: &str) -> Vec<String> {
        let (body, start) = (String::from_utf8_lossy(&self.body), format!("<{name}>"));
        body.split(&start).skip(1).map(|rest| rest.split('<').next().unwrap().to_owned()).collect()
    }

    pub(crate) fn header(&self, name: &str) -> String {
        self.headers
            .get(name)
            .unwrap_or_else(|| panic!("no {name} in {self:?}"))
            .to_str()
            .unwrap()
            .to_owned()
    }

    /// The code of an error, or else `OK`.
    pub(crate) fn code(&self) -> String {
        match self.status {
            200..300 => "OK".into(),
            status => self.all("Code").pop().unwrap_or(status.to_string()),
        }
    }

    #[track_caller]
    pub(crate) fn ok(self) -> Self {
        assert_eq!(self.code(), "OK", "{self:?}");
        self
    }
}

#[derive(Clone)]
pub(crate) struct S3 {
    pub(crate) endpoint: String,
    /// Without an access key it signs nothing.
    pub(crate) access_key: String,
    pub(crate) secret_key: String,
    pub(crate) region: &'static str,
    pub(crate) http: reqwest::Client,
}

impl S3 {
    /// `key` has the two fields that `s3 key add` prints.
    pub(crate) fn new(endpoint: &str, key: &Value) -> Self {
        let (access_key, secret_key) = (text(&key["access_key"]), text(&key["secret_key"]));
        Self {
            endpoint: endpoint.into(),
            access_key,
            secret_key,
            region: "us-east-1",
            http: http(),
        }
    }

    pub(crate) fn anonymous(&self) -> Self {
        Self { access_key: String::new(), ..self.clone() }
    }

    /// A request for a line such as `PUT /bucket/key?tagging`, whose target is escaped already. The body is not signed
    /// unless `headers` has its hash.
    pub(crate) fn request(&self, line: &str, headers: &[(&str, &str)]) -> reqwest::RequestBuilder {
        let (method, target) = line.split_once(' ').unwrap();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let now = UNIX_EPOCH + Duration::from_secs(floe_proto::time::now());
        let time = humantime::format_rfc3339_seconds(now).to_string().replace(['-', ':'], "");
        let host = self.endpoint.split_once("//").unwrap().1;
        let usual =
            [("host", host), ("x-amz-content-sha256", "UNSIGNED-PAYLOAD"), ("x-amz-date", &time)];
        let headers = std::collections::BTreeMap::from_iter(usual.iter().chain(headers).copied());
        let request =
            self.http.request(method.parse().unwrap(), format!("{}{target}", self.endpoint));
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        if self.access_key.is_empty() {
            return request;
        }
        let pair =
            |pair: &str| if pair.contains('=') { pair.to_owned() } else { format!("{pair}=") };
        let mut pairs = Vec::from_iter(query.split_terminator('&').map(pair));
        pairs.sort();
        let names = Vec::from_iter(headers.keys().copied()).join(";");
        let lines =
            String::from_iter(headers.iter().map(|(name, value)| format!("{name}:{value}\n")));
        let canonical =
            [method, path, &pairs.join("&"), &lines, &names, headers["x-amz-content-sha256"]]
                .join("\n");
        let scope = format!("{}/{}/s3/aws4_request", &time[..8], self.region);
        let signed = format!(
            "AWS4-HMAC-SHA256\n{time}\n{scope}\n{}",
            hex::encode(Sha256::digest(canonical))
        );
        let mac = |key: Vec<u8>, text: &str| {
            Hmac::<Sha256>::new_from_slice(&key)
                .unwrap()
                .chain_update(text)
                .finalize()
                .into_bytes()
                .to_vec()
        };
        let signature = hex::encode(
            scope.split('/').chain([&*signed]).fold(format!("AWS4{}", self.secret_key).into(), mac),
        );
        let credential = format!("Credential={}/{scope}", self.access_key);
        request.header(
            "authorization",
            format!("AWS4-HMAC-SHA256 {credential}, SignedHeaders={names}, Signature={signature}"),
        )
    }

    pub(crate) async fn send(request: reqwest::RequestBuilder) -> reqwest::Result<Answer> {
        let response = request.send().await?;
        Ok(Answer {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            body: response.bytes().await?,
        })
    }

    pub(crate) async fn try_call(
        &self,
        line: &str,
        headers: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> reqwest::Result<Answer> {
        Self::send(self.request(line, headers).body(body.into())).await
    }

    pub(crate) fn call_with(
        &self,
        line: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Answer {
        block_on(self.try_call(line, headers, body.as_ref().to_vec())).unwrap()
    }

    pub(crate) fn call(&self, line: &str) -> Answer {
        self.call_with(line, &[], "")
    }

    #[track_caller]
    pub(crate) fn put(&self, target: &str, body: impl AsRef<[u8]>) -> Answer {
        self.call_with(&format!("PUT {target}"), &[], body).ok()
    }

    #[track_caller]
    pub(crate) fn assert_has(&self, target: &str, body: impl AsRef<[u8]>) {
        assert!(
            self.call(&format!("GET {target}")).ok().body == body.as_ref(),
            "{target} reads as other bytes"
        );
    }

    /// Completes an upload whose parts have these ETags, and have the numbers from 1 on.
    pub(crate) fn complete(&self, target: &str, upload: &str, etags: &[String]) -> Answer {
        let part = |(number, etag)| {
            format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>")
        };
        let body = format!(
            "<CompleteMultipartUpload>{}</CompleteMultipartUpload>",
            String::from_iter((1..).zip(etags).map(part))
        );
        self.call_with(&format!("POST {target}?uploadId={upload}"), &[], body)
    }
}
