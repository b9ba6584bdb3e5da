//! What every request passes through before and after `s3s`: limits, CORS, the access log.

mod access;
mod body;
mod cors;
mod form;
mod hosts;
mod listener;
mod xml;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use hyper::body::{Body as _, Incoming};
use prometheus_client::metrics::{counter::Counter, family::Family};
use s3s::{
    Body, S3Error, S3Result,
    config::{S3Config, StaticConfigProvider},
    s3_error,
    service::{S3Service, S3ServiceBuilder},
};
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout},
};

pub(crate) use self::{
    access::Caller,
    body::{Buffered, explain},
    listener::Listener,
};
use self::{
    access::Guard,
    body::{Held, MinRateBody},
    hosts::Hosts,
};
use crate::{api::Api, store::Store};

/// The bytes of request bodies that may wait in memory together.
const BODY_MEMORY: usize = 256 << 20;
/// How long a form or a document may take to arrive, since it waits in that memory.
const LOAD_DEADLINE: Duration = Duration::from_secs(600);

pub(crate) type RequestCounts = Family<[(&'static str, String); 2], Counter>;

/// The name of a request's operation, once `s3s` has worked it out.
#[derive(Clone, Default)]
struct Operation(Arc<OnceLock<String>>);

pub(crate) struct Front {
    store: Arc<Store>,
    service: S3Service,
    hosts: Hosts,
    places: Arc<Semaphore>,
    /// A form is valid for as long as its policy says, and not only near the time of its signature.
    form_service: S3Service,
    memory: Arc<Semaphore>,
    pub(crate) requests: RequestCounts,
}

impl Front {
    pub(crate) fn new(store: Arc<Store>) -> Self {
        let hosts = Hosts::new(&store.settings.domains);
        let service = |is_for_forms: bool| {
            let mut config = S3Config::default();
            (config.xml_max_body_size, config.post_object_max_file_size) =
                (xml::MAX_LEN, form::MAX_LEN as u64);
            if is_for_forms {
                config.presigned_url_max_skew_time_secs = u32::MAX;
            }
            let mut builder = S3ServiceBuilder::new(Api(store.clone()));
            builder.set_config(Arc::new(StaticConfigProvider::new(config.into())));
            builder.set_host(hosts.clone());
            builder.set_auth(Guard(store.clone()));
            builder.set_access(Guard(store.clone()));
            builder.build()
        };
        Self {
            service: service(false),
            form_service: service(true),
            places: Semaphore::new(store.settings.max_requests).into(),
            memory: Semaphore::new(BODY_MEMORY).into(),
            requests: Family::default(),
            hosts,
            store,
        }
    }

    /// Refuses new requests, and waits for those under way.
    pub(crate) async fn close(&self) {
        let all = self.places.acquire_many(self.store.settings.max_requests as u32).await;
        all.into_iter().for_each(|all| all.forget());
    }

    async fn handle(&self, mut request: Request<Incoming>) -> Response<Body> {
        let (start, method, operation) =
            (Instant::now(), request.method().clone(), Operation::default());
        // The query may hold a signature, so it stays out of the log.
        let path: String = request.uri().path().escape_default().take(500).collect();
        request.extensions_mut().insert(operation.clone());
        let (expects_continue, is_empty) =
            (request.headers().contains_key(header::EXPECT), request.body().is_end_stream());
        let mut response = match self.places.clone().try_acquire_owned() {
            Ok(place) => self.answer(request).await.map(|mut body| {
                operation.0.get().into_iter().for_each(|name| xml::correct(name, &mut body));
                Body::http_body(Held::new(body, place))
            }),
            Err(_) => {
                refusal(s3_error!(SlowDown, "The server has too many requests; try again later."))
            }
        };
        if method == Method::HEAD
            && response.status() == StatusCode::OK
            && response.headers().contains_key(header::CONTENT_RANGE)
        {
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
        }
        // If an answer comes in place of `100 Continue`, the AWS command line takes its status for that of the
        // connection's next upload too, and loses that answer's headers.
        if expects_continue && (is_empty || !response.status().is_success()) {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        let id = format!("{:016X}", rand::random::<u64>());
        response
            .headers_mut()
            .extend(HeaderValue::from_str(&id).map(|id| (s3s::header::X_AMZ_REQUEST_ID, id)));
        response
            .headers_mut()
            .insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));

        let (name, status) =
            (operation.0.get().map_or("none", String::as_str), response.status().as_u16());
        self.requests
            .get_or_create(&[("operation", name.to_owned()), ("status", status.to_string())])
            .inc();
        let ms = start.elapsed().as_millis() as u64;
        tracing::debug!(target: "floe_s3::access", id, operation = name, status, ms, "{method} {path}");
        response
    }

    async fn answer(&self, request: Request<Incoming>) -> Response<Body> {
        let bucket = self.hosts.bucket_of(&request);
        let allowed =
            cors::headers_for(&self.store, bucket, request.method(), request.headers()).await;
        let mut response = match (request.method(), &allowed) {
            (&Method::OPTIONS, Ok(_)) => Response::default(),
            (&Method::OPTIONS, Err(_)) => {
                return allowed.map_or_else(refusal, |_| Response::default());
            }
            _ => self.call(request).await.unwrap_or_else(refusal),
        };
        response.headers_mut().extend(allowed.unwrap_or_default());
        response
    }

    async fn call(&self, request: Request<Incoming>) -> S3Result<Response<Body>> {
        let buffered = Buffered::new(self.memory.clone());
        let mut request =
            request.map(|body| Body::http_body(MinRateBody::new(body, buffered.clone())));
        request.extensions_mut().insert(buffered.clone());
        let mut service = &self.service;
        if let Some(boundary) = form::boundary(&request) {
            let body = load(&mut request, form::MAX_LEN).await?;
            form::prepare(&mut request, boundary, body).await?;
            service = &self.form_service;
        } else if xml::has_document(&request) {
            let body = load(&mut request, xml::MAX_LEN).await?;
            xml::check_document(request.headers(), &body)?;
        }
        let answer = Box::pin(service.call(request)).await;
        // `s3s` returns an error like this for arguments that it can't parse or write.
        answer.map_err(|error| match s3s::StdError::from(error).downcast::<S3Error>() {
            Ok(error) => *error,
            Err(_) => s3_error!(InternalError),
        })
    }
}

/// Reads a body into memory. The request keeps it too.
async fn load(request: &mut Request<Body>, max_len: usize) -> S3Result<Bytes> {
    match hyper::body::Body::size_hint(request.body()).exact() {
        None => Err(s3_error!(MissingContentLength, "The length of the body has to be stated.")),
        Some(len) if len > max_len as u64 => {
            Err(s3_error!(EntityTooLarge, "This kind of request may bring {max_len} bytes."))
        }
        Some(_) => {
            match timeout(LOAD_DEADLINE, request.body_mut().store_all_limited(max_len)).await {
                Ok(body) => body.map_err(explain),
                Err(_) => Err(s3_error!(RequestTimeout, "The body came too slowly.")),
            }
        }
    }
}

fn refusal(error: S3Error) -> Response<Body> {
    error.to_http_response().unwrap_or_else(|_| {
        let mut response = Response::default();
        *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
        response
    })
}
