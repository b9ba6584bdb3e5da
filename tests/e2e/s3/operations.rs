//! Listings, versions, lifecycle rules and CORS. The real clients cover the other operations.

use std::collections::BTreeSet;

use rand::{RngExt as _, SeedableRng as _, rngs::StdRng};

use super::{Server, VERSIONED, of_testnet};
use crate::harness::{Home, eventually};

#[test]
fn pages_of_any_size_add_up_to_the_whole_listing() {
    let (home, mut random) = (Home::with_testnet(1, 4), StdRng::seed_from_u64(1));
    let (s3, mut live, mut versions) =
        (of_testnet(&home), BTreeSet::<String>::new(), Vec::<(String, String)>::new());
    s3.put("/pages", "");
    s3.put("/pages?versioning", VERSIONED);
    for _ in 0..120 {
        let name = String::from_iter(
            (0..random.random_range(1..4)).map(|_| ['a', 'b', '-', '_'][random.random_range(0..4)]),
        );
        let is_put = random.random_bool(0.6);
        let answer =
            s3.call(&format!("{} /pages/{name}", if is_put { "PUT" } else { "DELETE" })).ok();
        versions.insert(0, (name.clone(), answer.header("x-amz-version-id")));
        _ = if is_put { live.insert(name) } else { live.remove(&name) };
    }
    for (prefix, delimiter, size) in
        [("", "", 7), ("", "-", 1), ("a", "_", 2), ("", "b-", 3), ("c", "", 5)]
    {
        let shown = |name: &String| {
            let rest = name.strip_prefix(prefix)?;
            let end = rest
                .find(delimiter)
                .filter(|_| !delimiter.is_empty())
                .map_or(rest.len(), |at| at + delimiter.len());
            Some(format!("{prefix}{}", &rest[..end]))
        };
        for (first, field, parameter) in [
            ("", "NextMarker", "marker"),
            ("&list-type=2", "NextContinuationToken", "continuation-token"),
        ] {
            let (mut found, mut next) = (Vec::new(), Some(String::new()));
            while let Some(from) = next {
                let page = s3.call(&format!("GET /pages?prefix={prefix}&delimiter={delimiter}&max-keys={size}{first}&{parameter}={from}")).ok();
                // The first prefix is the request's own.
                let mut entries = [page.all("Key"), page.all("Prefix").split_off(1)].concat();
                next = page.all(field).pop();
                assert!(entries.len() == size || next.is_none());
                entries.sort();
                found.extend(entries);
            }
            assert_eq!(found, Vec::from_iter(BTreeSet::from_iter(live.iter().filter_map(shown))));
        }
    }
    versions.sort_by(|one, other| one.0.cmp(&other.0));
    let mut from = String::new();
    for (position, (name, id)) in versions.iter().enumerate() {
        let page = s3.call(&format!("GET /pages?versions&max-keys=1{from}")).ok();
        let is_latest = position == 0 || versions[position - 1].0 != *name;
        assert_eq!(
            [page.all("Key"), page.all("VersionId"), page.all("IsLatest")].concat(),
            [name.clone(), id.clone(), is_latest.to_string()]
        );
        assert_eq!(page.all("IsTruncated"), [(position + 1 < versions.len()).to_string()]);
        from = format!("&key-marker={name}&version-id-marker={id}");
    }
}

#[test]
fn lifecycle_rules_remove_what_they_match_and_nothing_else() {
    let home = Home::with_testnet(1, 4);
    let server = Server::start(&home, "data", "--lifecycle-day 1s");
    let s3 = &server.s3;
    s3.put("/aging", "");
    s3.put("/aging?versioning", VERSIONED);
    for name in ["logs/old", "history", "history", "history", "history", "far", "off"] {
        s3.put(&format!("/aging/{name}"), "data");
    }
    for (name, tags, body) in
        [("tagged", "a=b", "long"), ("tagged-short", "a=b", "s"), ("tagged-other", "a=c", "long")]
    {
        s3.call_with(&format!("PUT /aging/{name}"), &[("x-amz-tagging", tags)], body).ok();
    }
    s3.call("POST /aging/logs/upload?uploads").ok();
    s3.call("POST /aging/upload?uploads").ok();
    let rule = |id: &str, filter: &str, action: &str| {
        let status = if id == "off" { "Disabled" } else { "Enabled" };
        format!(
            "<Rule><ID>{id}</ID><Status>{status}</Status><Filter>{filter}</Filter>{action}</Rule>"
        )
    };
    let (day, old) = (
        "<Expiration><Days>1</Days></Expiration>",
        "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays>",
    );
    let abort = "<AbortIncompleteMultipartUpload><DaysAfterInitiation>1</DaysAfterInitiation></AbortIncompleteMultipartUpload>";
    let rules = [
        rule(
            "logs",
            "<Prefix>logs/</Prefix>",
            &format!("{day}{old}</NoncurrentVersionExpiration>{abort}"),
        ),
        rule(
            "history",
            "<Prefix>history</Prefix>",
            &format!(
                "{old}<NewerNoncurrentVersions>1</NewerNoncurrentVersions></NoncurrentVersionExpiration>"
            ),
        ),
        rule(
            "tagged",
            "<And><Tag><Key>a</Key><Value>b</Value></Tag><ObjectSizeGreaterThan>1</ObjectSizeGreaterThan></And>",
            day,
        ),
        rule(
            "far",
            "<Prefix>far</Prefix>",
            "<Expiration><Date>2200-01-01T00:00:00Z</Date></Expiration>",
        ),
        rule("off", "", day),
    ];
    s3.put(
        "/aging?lifecycle",
        format!("<LifecycleConfiguration>{}</LifecycleConfiguration>", rules.concat()),
    );
    assert_eq!(
        s3.call("HEAD /aging/far").header("x-amz-expiration"),
        r#"expiry-date="Wed, 01 Jan 2200 00:00:00 GMT", rule-id="far""#
    );
    // The last is the delete marker that hides the tagged object.
    let left =
        ["far", "history", "history", "off", "tagged", "tagged", "tagged-other", "tagged-short"];
    eventually("the rules have been applied", || {
        let mut names = s3.call("GET /aging?versions").all("Key");
        names.sort();
        names == left
    });
    assert_eq!(
        s3.call("GET /aging").all("Key"),
        ["far", "history", "off", "tagged-other", "tagged-short"]
    );
    assert_eq!(s3.call("GET /aging?uploads").all("Key"), ["upload"]);
}

#[test]
fn a_bucket_has_a_host_of_its_own_and_answers_only_the_origins_of_its_rules() {
    let home = Home::with_testnet(1, 4);
    let server = Server::start(&home, "data", "--domain s3.example");
    let s3 = &server.s3;
    s3.call_with("PUT /", &[("host", "site.s3.example")], "").ok();
    s3.call_with("PUT /a/b", &[("host", "site.localhost:1")], "hosted").ok();
    s3.assert_has("/site/a/b", "hosted");
    let rules = "<CORSConfiguration><CORSRule><AllowedOrigin>https://*.example</AllowedOrigin><AllowedMethod>GET</AllowedMethod>\
        <AllowedHeader>x-app-*</AllowedHeader><ExposeHeader>ETag</ExposeHeader></CORSRule></CORSConfiguration>";
    s3.put("/site?cors", rules);
    let preflight = |origin: &str, method: &str, names: &str| {
        let headers = [
            ("origin", origin),
            ("access-control-request-method", method),
            ("access-control-request-headers", names),
            ("host", "site.localhost"),
        ];
        s3.anonymous().call_with("OPTIONS /a/b", &headers, "")
    };
    assert_eq!(
        preflight("https://app.example", "GET", "X-App-One")
            .ok()
            .header("access-control-allow-headers"),
        "x-app-one"
    );
    for (origin, method, names) in [
        ("https://app.other", "GET", ""),
        ("https://app.example", "PUT", ""),
        ("https://app.example", "GET", "other"),
    ] {
        assert_eq!(preflight(origin, method, names).status, 403);
    }
    let get = |origin: &str| s3.call_with("GET /site/a/b", &[("origin", origin)], "").ok();
    assert_eq!(
        get("https://app.example").header("access-control-allow-origin"),
        "https://app.example"
    );
    assert!(!get("https://app.other").headers.contains_key("access-control-allow-origin"));
}
