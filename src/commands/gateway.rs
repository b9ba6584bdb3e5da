//! `gateway`.

use floe_gateway::{Gateway, Jwt, Limit, Settings, SetupError};
use floe_proto::files;
use serde_json::json;

use super::Outcome;
use crate::{
    args::{GatewayArgs, Global, Tokens},
    failure::Failure,
    limits,
    report::Report,
    signals::Signals,
};

fn refusal(error: SetupError) -> Failure {
    match error {
        SetupError::Bind(..) => Failure::failed(error),
        SetupError::Unguarded(_) => Failure::usage(format_args!(
            "{error}; give --read-only, --jwt-key-file or --allow-anyone"
        )),
        _ => Failure::usage(error),
    }
}

fn jwt(tokens: &Tokens) -> Result<Option<Jwt>, Failure> {
    let key = tokens.jwt_key_file.as_deref().map(files::read_text).transpose()?;
    let mut jwt = match (
        key.as_deref().map(str::trim).or(tokens.jwt_decode_secret.as_deref()),
        &tokens.jwt_algorithm,
    ) {
        (Some(key), algorithm) => {
            Jwt::signed(algorithm.as_deref().unwrap_or("HS256"), key).map_err(refusal)?
        }
        (None, Some(_)) => {
            return Err(Failure::usage("--jwt-algorithm needs a key; give --jwt-key-file"));
        }
        _ if tokens.jwt_audience.is_some() => {
            return Err(Failure::usage("--jwt-audience needs a key; give --jwt-key-file"));
        }
        _ if tokens.jwt_expiring_sec == 0 && !tokens.jwt_verify_upload => return Ok(None),
        _ => {
            tracing::warn!("anyone can make a token, as there is no key to check it with");
            Jwt::default()
        }
    };
    (jwt.lifetime, jwt.checks_upload) = (tokens.jwt_expiring_sec, tokens.jwt_verify_upload);
    jwt.audience = tokens.jwt_audience.clone();
    Ok(Some(jwt))
}

fn settings(args: &GatewayArgs) -> Result<Settings, Failure> {
    let (mut settings, limits) = (Settings::default(), &args.limits);
    let limit = |running: Option<u16>, queued: Option<u16>, default: Limit| Limit {
        running: running.unwrap_or(default.running),
        queued: queued.unwrap_or(default.queued),
    };
    settings.max_body = limits.max_body_size.unwrap_or(settings.max_body);
    settings.max_quilt_body = limits.max_quilt_body_size.unwrap_or(settings.max_quilt_body);
    settings.max_read = limits.max_blob_size;
    settings.cache_size = limits.cache_size.unwrap_or(settings.cache_size);
    settings.uploads = limit(limits.max_uploads, limits.upload_queue, settings.uploads);
    settings.small_uploads = limits
        .max_small_uploads
        .or(limits.max_uploads.map(|_| 0))
        .unwrap_or(settings.small_uploads);
    settings.reads = limit(limits.max_reads, limits.read_queue, settings.reads);
    settings.allowed_headers = args.allowed_headers.clone().unwrap_or(settings.allowed_headers);
    settings.allows_all_tags = args.allow_quilt_patch_tags_in_response;
    settings.allowed_origins = args.allow_origin.clone();
    settings.is_open_to_anyone = args.allow_anyone;
    (settings.allows_managing, settings.site_domain) =
        (args.allow_managing, args.site_domain.clone());
    settings.blocklist_file = args.blocklist.clone();
    settings.jwt = jwt(&args.tokens)?;
    Ok(settings)
}

pub(super) async fn run(global: &Global, args: &GatewayArgs) -> Outcome {
    let (mut settings, mut signals) = (settings(args)?, Signals::catch()?);
    // Each upload gets a budget of this size, in place of the one that the client has.
    settings.max_cost = global.max_cost;
    let client = if args.read_only { global.reader_through(&args.peer) } else { global.writer() }?;
    let gateway = Gateway::bind(args.bind, client, settings).await.map_err(refusal)?;
    limits::raise_open_files(gateway.max_open_files() as u64);
    let url = format!("http://{}", gateway.address());
    Report::new(json!({ "gateway": url }), format!("The dashboard is at {url}"))
        .print(global.json)?;
    tracing::info!(url, read_only = args.read_only, "serving");
    gateway.serve(signals.next()).await;
    Ok(Report::default())
}
