//! Decides the response to one request.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use percent_encoding::{CONTROLS, utf8_percent_encode};
use spiral_config::{Charset, EtagKind};
use spiral_objects::Store;
use spiral_run_dir::home::Home;

use crate::directory::Directory;
use crate::exports::Exports;
use crate::files::{self, AWAY, Found, NOT_FOUND, path_of};
use crate::listing::{self, Page, Row};
use crate::objects::{self, Answer};
use crate::request::Request;
use crate::response::{Failure, Response, Status};
use crate::site::{ACME_CHALLENGES, Site};
use crate::target::{Parts, SIGNED_MARKER, Target, encode_path};
use crate::{content, headers, media_types, s3};

const ONLY_READS: &str = "This server takes only GET and HEAD.";
const HTTPS_PORT: u16 = 443;

/// Who is at the other end of a connection, and which port they have come to.
#[derive(Clone, Copy)]
pub struct Visitor {
    pub peer: IpAddr,
    pub is_s3: bool,
    pub has_tls: bool,
    /// The first port that the server has for HTTPS.
    pub https_port: Option<u16>,
}

/// Where a request leads.
struct Route<'a> {
    /// Without the signed segment.
    target: Target<'a>,
    signature: Option<Vec<u8>>,
    site: Option<&'a Arc<Site>>,
}

pub async fn respond(exports: &Exports, visitor: Visitor, request: &Request) -> Response {
    if let Err(failure) = check_request(visitor, request) {
        return preflight(exports, visitor, request)
            .unwrap_or_else(|| refuse(exports, visitor, request, failure));
    }
    if visitor.is_s3 {
        return Box::pin(s3::respond(&exports.buckets, visitor.peer, request)).await;
    }
    match Route::find(exports, request) {
        Ok(route) => {
            let outcome = answer(exports, visitor, request, &route).await;
            route.finish(outcome.unwrap_or_else(Response::from), request)
        }
        Err(failure) => failure.into(),
    }
}

/// An error in the form of the request's protocol, with the headers of its export.
pub fn refuse(
    exports: &Exports,
    visitor: Visitor,
    request: &Request,
    failure: Failure,
) -> Response {
    if visitor.is_s3 {
        return s3::refuse(&exports.buckets, request, failure);
    }
    match Route::find(exports, request) {
        Ok(route) => route.finish(failure.into(), request),
        Err(_) => failure.into(),
    }
}

fn check_request(visitor: Visitor, request: &Request) -> Result<(), Failure> {
    match request.method.as_str() {
        _ if request.needs_tls && !visitor.has_tls => {
            Err((Status::MISDIRECTED, "An https URL is served only over TLS."))
        }
        "GET" | "HEAD" => Ok(()),
        "POST" | "PUT" | "DELETE" | "CONNECT" | "OPTIONS" | "TRACE" | "PATCH" => {
            Err((Status::METHOD_NOT_ALLOWED, ONLY_READS))
        }
        _ => Err((Status::NOT_IMPLEMENTED, ONLY_READS)),
    }
}

fn preflight(exports: &Exports, visitor: Visitor, request: &Request) -> Option<Response> {
    if visitor.is_s3 {
        return s3::preflight(&exports.buckets, request);
    }
    let route = Route::find(exports, request).ok()?;
    Some(route.finish(headers::preflight(&route.site?.export, request)?, request))
}

async fn answer(
    exports: &Exports,
    visitor: Visitor,
    request: &Request,
    route: &Route<'_>,
) -> Result<Response, Failure> {
    let target = &route.target;
    if exports.redirects
        && !visitor.has_tls
        && !path_of(&target.segments).starts_with(ACME_CHALLENGES)
    {
        return redirect_to_https(request, exports.public_port.or(visitor.https_port));
    }
    if let Some((path, store)) = &exports.objects
        && let Some(inside) = target.inside(path)
    {
        return send_object(store, visitor.peer, inside, target.query, request).await;
    }
    let Some(site) = route.site else { return list_exports(exports, visitor.peer, request, route) };
    site.gate.check(visitor.peer, request, route.signature.as_deref(), &target.segments)?;
    let home = site.home_of(route.inside());
    at_home(home, respond_from(site, home, route, request)).await
}

/// Tells an absent volume from an absent file.
pub async fn at_home<E: From<Failure>>(
    home: &Home,
    response: impl Future<Output = Result<Response, E>>,
) -> Result<Response, E> {
    if !home.is_mounted() {
        return Err(AWAY.into());
    }
    match response.await {
        Ok(response) if response.metadata.is_some() => Ok(response.at_home(home)),
        // What is missing, or missing from a listing, may have gone with the volume meanwhile.
        _ if home.is_away() => Err(AWAY.into()),
        outcome => outcome,
    }
}

async fn respond_from(
    site: &Arc<Site>,
    home: &Home,
    route: &Route<'_>,
    request: &Request,
) -> Result<Response, Failure> {
    let export = &site.export;
    let path = path_of(route.inside());
    match files::find(site, home, &path, route.target.ends_in_slash).await? {
        Found::File { file, metadata, path } => {
            let content_type = media_types::of(&path, &export.types, &export.charset);
            let mut response = content::send(request, file, metadata, &content_type, export.etag)?;
            response.index = Some(path).filter(|_| route.target.ends_in_slash);
            Ok(response)
        }
        Found::Directory(_) if !route.target.ends_in_slash => Ok(route.add_slash()),
        Found::Directory(place) if export.listing => {
            let page = Page::new(request, &route.target, !route.inside().is_empty());
            let site = site.clone();
            let list = move || Ok(page.show(listing::rows(&Directory::new(&site, place, path))?));
            home.budget.run(list).await
        }
        Found::Directory(_) => {
            Err((Status::FORBIDDEN, "This directory has no index, and is not listed."))
        }
    }
}

async fn send_object(
    store: &Store,
    peer: IpAddr,
    names: &[Vec<u8>],
    query: &str,
    request: &Request,
) -> Result<Response, Failure> {
    let excuse = |failure: Failure| {
        if failure.0 == Status::INTERNAL_ERROR && store.lacks_a_volume() { AWAY } else { failure }
    };
    match objects::answer(store, peer, names, query).await.map_err(excuse)? {
        Answer::Whole(response) => Ok(response),
        Answer::Object { file, metadata, name } => {
            let content_type = media_types::of(Path::new(&name), &[], &Charset::default());
            content::send(request, file, metadata, &content_type, EtagKind::default())
        }
    }
}

/// A path that no export has lists the ways to those below it that are listed, and open to this client.
fn list_exports(
    exports: &Exports,
    peer: IpAddr,
    request: &Request,
    route: &Route<'_>,
) -> Result<Response, Failure> {
    let names = &route.target.segments;
    let way_to = |site: &Arc<Site>| {
        let path = site.export.path.segments();
        let is_below = path.iter().zip(names).all(|(its, name)| its.as_bytes() == name);
        let is_shown = site.export.listing && site.gate.check(peer, request, None, names).is_ok();
        let name = path.get(names.len()).filter(|_| is_below && is_shown)?;
        Some(Row { name: name.clone().into(), size: None, modified: None })
    };
    let rows: Vec<_> = exports.for_host(&request.host).filter_map(way_to).collect();
    if rows.is_empty() {
        return Err(NOT_FOUND);
    }
    Ok(match route.target.ends_in_slash {
        true => Page::new(request, &route.target, !names.is_empty()).show(rows),
        false => route.add_slash(),
    })
}

fn redirect_to_https(request: &Request, port: Option<u16>) -> Result<Response, Failure> {
    let port = port.filter(|_| !request.host.is_empty());
    let port = port.ok_or((Status::BAD_REQUEST, "This is served only over HTTPS."))?;
    let port = if port == HTTPS_PORT { String::new() } else { format!(":{port}") };
    let Parts { path, query, .. } = Parts::split(&request.target)?;
    let [path, query] = [path, query].map(|part| utf8_percent_encode(part, CONTROLS));
    Ok(Response::from((Status::MOVED, "This is served over HTTPS."))
        .with("Location", format_args!("https://{}{port}{path}{query}", request.host)))
}

impl<'a> Route<'a> {
    fn find(exports: &'a Exports, request: &'a Request) -> Result<Self, Failure> {
        let mut target = Target::parse(&request.target)?;
        let is_signed = |first: &Vec<u8>| first.starts_with(SIGNED_MARKER.as_bytes());
        let is_signed = exports.takes_signatures && target.segments.first().is_some_and(is_signed);
        let signature = is_signed.then(|| target.segments.remove(0));
        let site =
            exports.for_host(&request.host).find(|site| target.inside(&site.export.path).is_some());
        Ok(Self { target, signature, site })
    }

    /// The names that lead from the export's directory to the file.
    fn inside(&self) -> &[Vec<u8>] {
        self.site.and_then(|site| self.target.inside(&site.export.path)).unwrap_or_default()
    }

    fn finish(&self, mut response: Response, request: &Request) -> Response {
        match self.site.map(|site| &site.export) {
            Some(export) if !export.headers.is_empty() || !export.cors.is_empty() => {
                let path = response.index.take().unwrap_or_else(|| path_of(self.inside()));
                headers::add(response, export, &path, request)
            }
            _ => response,
        }
    }

    fn add_slash(&self) -> Response {
        let signature = encode_path(self.signature.as_slice());
        let path = encode_path(&self.target.segments);
        let query = utf8_percent_encode(self.target.query, CONTROLS);
        Response::from((Status::MOVED, "This is a directory."))
            .with("Location", format_args!("{signature}{path}/{query}"))
    }
}
