//! The HTTP gateway, and a way to talk to it.

mod clients;
mod details;
mod folders;
mod guards;
mod names;
mod publishing;
mod ranges;
mod reading;
mod sharing;
mod sites;

use std::process::Command;

use reqwest::{Method, header::HeaderMap};
use serde_json::Value;

use crate::harness::{Home, Running, block_on, eventually, http, text};

type Headers<'a> = &'a [(&'a str, &'a str)];

const FORM: Headers<'static> = &[("content-type", "multipart/form-data; boundary=EDGE")];

fn form(fields: &[(&str, &[u8])]) -> Vec<u8> {
    let field = |(name, data): &(&str, &[u8])| {
        let head = format!(
            "--EDGE\r\ncontent-disposition: form-data; name=\"{name}\"; filename=\"x\"\r\n\r\n"
        );
        [head.as_bytes(), data, b"\r\n"].concat()
    };
    fields.iter().flat_map(field).chain(*b"--EDGE--\r\n").collect()
}

struct Answer {
    status: u16,
    headers: HeaderMap,
    body: Vec<u8>,
}

impl Answer {
    fn of(request: reqwest::RequestBuilder) -> reqwest::Result<Self> {
        block_on(async {
            let response = request.send().await?;
            let (status, headers) = (response.status().as_u16(), response.headers().clone());
            Ok(Self { status, headers, body: response.bytes().await?.into() })
        })
    }

    #[track_caller]
    fn bytes(&self, status: u16) -> &[u8] {
        assert_eq!(self.status, status, "{:.500}", String::from_utf8_lossy(&self.body));
        &self.body
    }

    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_slice(self.bytes(200)).unwrap()
    }

    fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| str::from_utf8(value.as_bytes()).unwrap())
    }

    #[track_caller]
    fn is_error(&self, status: u16, reason: &str) -> &Self {
        let error = &serde_json::from_slice::<Value>(self.bytes(status)).unwrap()["error"];
        assert_eq!(
            (&error["code"], &error["details"][0]["reason"]),
            (&status.into(), &reason.into()),
            "{error}"
        );
        assert_eq!(
            [self.header("cache-control"), self.header("access-control-allow-origin")],
            ["no-store", "*"]
        );
        self
    }
}

struct Gateway {
    url: String,
    process: Option<Running>,
}

impl Gateway {
    /// The one that `testnet up` has started.
    fn of(home: &Home) -> Self {
        Self { url: text(&home.ok("testnet status")["gateway"]), process: None }
    }

    fn with(home: &Home, options: &str) -> Self {
        Self::run(&mut home.command(&format!("gateway {options}")))
    }

    fn run(command: &mut Command) -> Self {
        let process = Running::start(command.args(["--json", "--bind", "127.0.0.1:0"]));
        eventually("the gateway listens", || process.printed().ends_with('\n'));
        let ready: Value = serde_json::from_str(&process.printed()).unwrap();
        assert!(ready["error"].is_null(), "{ready}");
        Self { url: text(&ready["gateway"]), process: Some(process) }
    }

    fn log(&self) -> String {
        self.process.as_ref().unwrap().warned()
    }

    fn try_ask(
        &self,
        method: Method,
        path: &str,
        headers: Headers<'_>,
        body: &[u8],
    ) -> reqwest::Result<Answer> {
        let request = http().request(method, format!("{}{path}", self.url)).body(body.to_vec());
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        Answer::of(request)
    }

    #[track_caller]
    fn ask(&self, method: Method, path: &str, headers: Headers<'_>, body: &[u8]) -> Answer {
        self.try_ask(method, path, headers, body).unwrap()
    }

    #[track_caller]
    fn get(&self, path: &str, headers: Headers<'_>) -> Answer {
        self.ask(Method::GET, path, headers, b"")
    }

    #[track_caller]
    fn put(&self, query: &str, headers: Headers<'_>, body: &[u8]) -> Answer {
        self.ask(Method::PUT, &format!("/v1/blobs?{query}"), headers, body)
    }

    /// The new blob object.
    #[track_caller]
    fn store(&self, query: &str, body: &[u8]) -> Value {
        self.put(query, &[], body).json()["newlyCreated"]["blobObject"].take()
    }

    #[track_caller]
    fn put_quilt(&self, fields: &[(&str, &[u8])]) -> Answer {
        self.ask(Method::PUT, "/v1/quilts", FORM, &form(fields))
    }
}
