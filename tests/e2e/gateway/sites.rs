//! Sites, and the routes that manage the wallet's objects.

use std::{fs, time::UNIX_EPOCH};

use jsonwebtoken::{EncodingKey, Header, encode, get_current_timestamp};
use reqwest::Method;
use serde_json::{Value, json};

use super::{Answer, FORM, Gateway, Headers, form};
use crate::harness::{Home, noise, text, wei};

/// The host in a site's URL.
fn host_of(site: &Value) -> String {
    text(&site["url"]).split('/').nth(2).unwrap().to_owned()
}

impl Gateway {
    #[track_caller]
    fn visit(&self, host: &str, path: &str, headers: Headers<'_>) -> Answer {
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .redirect(reqwest::redirect::Policy::none());
        let request =
            client.build().unwrap().get(format!("{}{path}", self.url)).header("host", host);
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        Answer::of(request).unwrap()
    }
}

#[test]
fn a_site_answers_each_path_as_a_static_host_does() {
    let home = Home::with_testnet(4, 10);
    home.write_tree(&[
        ("www/index.html", "home"),
        ("www/about.html", "about"),
        ("www/docs/index.html", "docs"),
        ("www/app ö.js", "0123456789"),
        ("www/.env", "hidden"),
        ("www/.well-known/security.txt", "contact"),
        ("www/v1/wallet", "a file, and no route"),
    ]);
    std::os::unix::fs::symlink("../about.html", home.path("www/docs/link.html")).unwrap();
    std::os::unix::fs::symlink("/etc/hostname", home.path("www/outside.txt")).unwrap();
    std::os::unix::fs::symlink("docs", home.path("www/latest")).unwrap();
    let (site, gateway) = (home.ok("site publish www --name my-site"), Gateway::of(&home));
    let host = host_of(&site);
    assert!(
        host.starts_with("my-site-")
            && host.ends_with(&gateway.url.replace("http://127.0.0.1", ".localhost")),
        "{host}"
    );
    let get = |path: &str| gateway.visit(&host, path, &[("accept", "image/png")]);
    for (path, body, kind) in [
        ("/", "home", "text/html; charset=utf-8"),
        ("/about", "about", "text/html; charset=utf-8"),
        ("/docs/?q=1", "docs", "text/html; charset=utf-8"),
        ("/docs/link.html", "about", "text/html; charset=utf-8"),
        ("/latest/link.html", "about", "text/html; charset=utf-8"),
        ("/app%20%C3%B6.js", "0123456789", "text/javascript; charset=utf-8"),
        ("/.well-known/security.txt", "contact", "text/plain; charset=utf-8"),
        ("/v1/wallet", "a file, and no route", "application/octet-stream"),
        ("/some/route", "home", "text/html; charset=utf-8"),
    ] {
        let answer = get(path);
        assert_eq!(
            (answer.bytes(200), answer.header("content-type")),
            (body.as_bytes(), kind),
            "{path}"
        );
        assert_eq!(
            [answer.header("cache-control"), answer.header("content-security-policy")],
            ["no-cache", ""]
        );
    }
    for (path, target) in [("/docs?q=1", "/docs/?q=1"), ("//docs", "/docs/")] {
        assert_eq!((get(path).status, get(path).header("location")), (301, target));
    }
    for path in ["/missing.js", "/outside.txt", "/..%2F..%2Fetc/hostname.txt"] {
        assert_eq!(get(path).bytes(404), b"this site has no such page\n");
    }
    assert_eq!(
        gateway.visit(&host, "/users/j.doe", &[("sec-fetch-mode", "navigate")]).bytes(200),
        b"home"
    );
    assert_eq!(
        gateway.visit(&host, "/app%20%C3%B6.js", &[("range", "bytes=2-4")]).bytes(206),
        b"234"
    );
    assert!(!home.ok(&format!("ls {}", text(&site["id"]))).to_string().contains(".env"));
    assert_eq!(gateway.ask(Method::PUT, "/v1/blobs", &[("host", &host)], b"spend").status, 405);
    gateway
        .put("", &[("origin", &format!("http://{host}"))], b"spend")
        .is_error(403, "ORIGIN_NOT_ALLOWED");
    assert_eq!(gateway.visit(&host.replace("my-site", "other"), "/", &[]).status, 404);
    assert_eq!(gateway.visit("floe.localhost", "/status", &[]).bytes(200), b"OK");

    // A page for what is missing ends the fallback, unless the site has one of its own for that.
    home.write("www/404.html", b"not here");
    home.ok("site publish www --name my-site");
    assert_eq!(
        gateway
            .visit(&host, "/some/route", &[("range", "bytes=0-1"), ("if-none-match", "*")])
            .bytes(404),
        b"not here"
    );
    home.write("www/200.html", b"app");
    home.ok("site publish www --name my-site");
    assert_eq!(
        (get("/some/route").bytes(200), get("/missing.js").bytes(404)),
        (&b"app"[..], &b"not here"[..])
    );

    let public = Gateway::with(&home, "--read-only --site-domain Sites.example");
    let host = host_of(&home.ok("site list --sites-url https://sites.example")[0]);
    assert_eq!(public.visit(&host, "/", &[]).bytes(200), b"home");
    assert!(gateway.visit(&host, "/", &[]).body.starts_with(b"<!doctype html>"));
    for other in ["sites.example", "x.Sites.example.:443", &format!("x.{host}")] {
        assert_eq!(public.visit(other, "/status", &[]).status, 404, "{other}");
    }
    home.ok("testnet stop chain");
    assert_eq!(public.visit(&host, "/about", &[]).bytes(200), b"about");
}

#[test]
fn a_new_version_costs_what_changed_shows_at_once_and_can_be_rolled_back() {
    let (home, page) = (Home::with_testnet(4, 10), "www/index.html");
    let gateway = Gateway::of(&home);
    // Some builds give every file the same time.
    let publish = |text: &str| {
        home.write_tree(&[(page, text)]);
        fs::File::open(home.path(page)).unwrap().set_modified(UNIX_EPOCH).unwrap();
        // Later versions get the term of the first.
        home.ok(&format!(
            "site publish www --name blog --epochs {}",
            if text == "one" { 3 } else { 1 }
        ))
    };
    home.write_tree(&[(page, "")]);
    home.write("www/video", &noise(1, 3 << 20));
    assert!(home.ok("site publish www --name blog --dry-run")["version"].is_null());
    assert_eq!(home.ok("site list"), json!([]));
    let (first, host) = (publish("one"), host_of(&home.ok("site list")[0]));
    let tag = gateway.visit(&host, "/", &[]).header("etag").to_owned();
    let revisit = || gateway.visit(&host, "/", &[("if-none-match", &tag)]);
    assert_eq!(revisit().status, 304);

    let (second, sent) = (publish("two"), home.transactions());
    assert!(wei(&second["cost"]) * floe_proto::U256::from(50) < wei(&first["cost"]), "{second}");
    assert_eq!(revisit().bytes(200), b"two");
    assert_eq!((&publish("two")["version"], home.transactions()), (&json!(2), sent));
    let third = publish("333");
    let listed = home.ok("site list")[0].take();
    let versions = Vec::from_iter(
        listed["versions"]
            .as_array()
            .unwrap()
            .iter()
            .map(|one| [&one["version"], &one["id"], &one["end_epoch"]]),
    );
    assert_eq!(
        json!(versions),
        json!([[3, third["id"], 4], [2, second["id"], 4], [1, first["id"], 4]])
    );

    // A version that was deleted is passed over, and the others keep the bytes that it shared with them.
    home.ok(&format!("delete {}", text(&second["id"])));
    assert_eq!(home.ok("site rollback blog")["id"], first["id"]);
    assert_eq!(revisit().status, 304);
    assert!(gateway.visit(&host, "/video", &[]).bytes(200) == noise(1, 3 << 20));
    assert!(home.fails(3, "site rollback blog").contains("no earlier version"));
    // A version that was rolled back is not the one that the next replaces.
    publish("bad!");
    assert_eq!(home.ok("site rollback blog")["id"], first["id"]);
    home.ok("site rollback blog --to 3");
    fs::create_dir(home.path("unbuilt")).unwrap();
    assert!(home.fails(2, "site publish unbuilt --name blog").contains("has not switched"));
    assert_eq!(revisit().bytes(200), b"333");

    assert!(home.fails(3, "site rollback other").contains("is not set"));
    assert!(home.fails(2, "site publish www --name My_Site").contains("host name"));
    home.ok(&format!("name set taken {}", home.store(b"a file", "")));
    assert!(home.fails(2, "site publish www --name taken").contains("no site"));
}

#[test]
fn a_form_becomes_a_folder_or_a_site_and_only_the_operator_lets_others_manage_it() {
    let home = Home::with_testnet(4, 10);
    let (own, plain) = (Gateway::of(&home), Gateway::with(&home, ""));
    let put = |gateway: &Gateway, query: &str, files: &[(&str, &[u8])]| {
        gateway.ask(Method::PUT, &format!("/v1/folders?{query}"), FORM, &form(files))
    };
    let files: [(&str, &[u8]); 2] = [("index.html", b"page"), ("a/b/ö.txt", b"deep")];
    let folder = put(&plain, "epochs=2", &files).json();
    let id = text(&folder["id"]);
    home.assert_reads(&id, "--path a/b/ö.txt", b"deep");
    let site = put(&own, "epochs=2&site=form", &files).json();
    assert_eq!([&site["id"], &site["cost"]], [&folder["id"], &json!("0")]);
    assert_eq!(
        own.visit(&format!("{}.localhost", text(&site["label"])), "/", &[]).bytes(200),
        b"page"
    );

    let sent = home.transactions();
    for paths in [
        &["../up"][..],
        &["/root"],
        &["a//b"],
        &["a/./b"],
        &["a", "a"],
        &["a", "a/b"],
        &["a/b", "a"],
        &[],
    ] {
        put(&own, "", &Vec::from_iter(paths.iter().map(|path| (*path, &b"x"[..]))))
            .is_error(400, "MALFORMED_REQUEST");
    }
    put(&own, "site=No", &files).is_error(400, "MALFORMED_REQUEST");
    put(&own, "", &[("key", &fs::read(home.path(".floe/testnet/wallet.key")).unwrap())])
        .is_error(403, "SECRET_KEY");
    put(&plain, "site=form", &files).is_error(403, "MANAGING_NOT_ALLOWED");
    let routes = [
        (Method::GET, "/v1/wallet".into()),
        (Method::POST, format!("/v1/wallet/{id}/extend?epochs=3")),
        (Method::DELETE, format!("/v1/wallet/{id}")),
    ];
    home.write("secret", b"hush");
    let guarded = Gateway::with(&home, "--allow-managing --jwt-key-file secret");
    let bearer = |name: &str, manage: bool| {
        let claims = json!({ "jti": name, "exp": get_current_timestamp() + 600, "max_epochs": 3, "manage": manage });
        format!(
            "Bearer {}",
            encode(&Header::default(), &claims, &EncodingKey::from_secret(b"hush").unwrap())
                .unwrap()
        )
    };
    for (method, path) in routes.clone() {
        plain.ask(method.clone(), &path, &[], b"").is_error(403, "MANAGING_NOT_ALLOWED");
        own.ask(method.clone(), &path, &[("origin", "https://other.example")], b"")
            .is_error(403, "ORIGIN_NOT_ALLOWED");
        assert_eq!(guarded.ask(method.clone(), &path, &[], b"").status, 401);
        guarded
            .ask(method, &path, &[("authorization", &bearer("upload", false))], b"")
            .is_error(400, "INVALID_MANAGE");
    }
    own.get("/v1/wallet", &[("sec-fetch-site", "same-site")]).is_error(403, "ORIGIN_NOT_ALLOWED");
    home.write("blocked", id.as_bytes());
    put(&Gateway::with(&home, "--blocklist blocked"), "epochs=9", &files)
        .is_error(451, "FORBIDDEN_BLOB");
    assert!(
        home.fails(2, "gateway --bind 127.0.0.1:0 --allow-managing --allow-anyone")
            .contains("anyone could delete")
    );
    assert_eq!(home.transactions(), sent);

    // Listing does not spend a token, and a change does.
    let ask = |route: usize, name: &str| {
        guarded.ask(
            routes[route].0.clone(),
            &routes[route].1,
            &[("authorization", &bearer(name, true))],
            b"",
        )
    };
    let listed = ask(0, "first").json();
    assert_eq!(
        listed["objects"],
        json!([{ "id": id, "kind": "folder", "size": 8, "end_epoch": 3, "permanent": false, "certified": true }])
    );
    assert_eq!(
        [&listed["sites"][0]["id"], &listed["sites"][0]["label"]],
        [&site["id"], &site["label"]]
    );
    assert_eq!((&ask(1, "first").json()["end_epoch"], ask(2, "first").status), (&json!(6), 401));
    assert_eq!(ask(2, "second").json()["state"], "deleted");
    assert_eq!(home.ok("list"), json!([]));
}
