//! Decides the response to one request for a file, a listing or an object.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use percent_encoding::{CONTROLS, utf8_percent_encode};
use spiral_config::{Charset, EtagKind};
use spiral_http_core::directory::Directory;
use spiral_http_core::files::{self, AWAY, Found, NOT_FOUND, at_home, path_of};
use spiral_http_core::incoming::Incoming;
use spiral_http_core::request::Request;
use spiral_http_core::response::{Failure, Response, Status};
use spiral_http_core::site::{ACME_CHALLENGES, Site};
use spiral_http_core::target::Parts;
use spiral_http_core::{content, headers, media_types};
use spiral_objects::Store;
use spiral_run_dir::home::Home;

use crate::gate::GatedSite;
use crate::listing::{self, Page, Row};
use crate::objects::{self, Answer};
use crate::routes::{Route, Routes};
use crate::uploads;

const HTTPS_PORT: u16 = 443;

/// Who asks, and how it has come to the server.
#[derive(Clone, Copy)]
pub struct Caller {
    pub peer: IpAddr,
    pub has_tls: bool,
    /// The first port that the server has for HTTPS.
    pub https_port: Option<u16>,
}

/// Answers a GET, HEAD, PUT or DELETE.
pub async fn respond(
    routes: &Routes,
    caller: Caller,
    request: &Request,
    content: &mut dyn Incoming,
) -> Response {
    match Route::find(routes, request) {
        Ok(route) => {
            let outcome = match request.is_read() {
                true => answer(routes, caller, request, &route).await,
                false => Box::pin(write(routes, caller, request, &route, content)).await,
            };
            route.finish(outcome.unwrap_or_else(Response::from), request)
        }
        Err(failure) => failure.into(),
    }
}

/// An error as plain text, with the headers of the request's export.
pub fn refuse(routes: &Routes, request: &Request, failure: Failure) -> Response {
    match Route::find(routes, request) {
        Ok(route) => route.finish(failure.into(), request),
        Err(_) => failure.into(),
    }
}

/// The answer to a CORS preflight, if the request is one that its export takes.
pub fn preflight(routes: &Routes, request: &Request) -> Option<Response> {
    let route = Route::find(routes, request).ok()?;
    Some(route.finish(headers::preflight(route.export()?, request)?, request))
}

async fn answer(
    routes: &Routes,
    caller: Caller,
    request: &Request,
    route: &Route<'_>,
) -> Result<Response, Failure> {
    let target = &route.target;
    if routes.redirects
        && !caller.has_tls
        && !path_of(&target.segments).starts_with(ACME_CHALLENGES)
    {
        return redirect_to_https(request, routes.public_port.or(caller.https_port));
    }
    if let Some((path, store)) = &routes.objects
        && let Some(inside) = target.inside(path)
    {
        return send_object(store, caller.peer, inside, target.query, request).await;
    }
    let Some(GatedSite { site, gate, .. }) = route.gated else {
        return list_exports(routes, caller.peer, request, route);
    };
    gate.check(caller.peer, request, route.signature.as_deref(), &target.segments)?;
    let home = site.home_of(route.inside());
    at_home(home, respond_from(site, home, route, request)).await
}

async fn write(
    routes: &Routes,
    caller: Caller,
    request: &Request,
    route: &Route<'_>,
    content: &mut dyn Incoming,
) -> Result<Response, Failure> {
    let target = &route.target;
    let is_object = routes.objects.as_ref().is_some_and(|(path, _)| target.inside(path).is_some());
    let Some(GatedSite { site, write_gate: Some(gate), .. }) = route.gated.filter(|_| !is_object)
    else {
        return Err((Status::METHOD_NOT_ALLOWED, "This takes only GET and HEAD."));
    };
    // A redirect would let a client go on sending its secret in the clear.
    if routes.redirects && !caller.has_tls {
        return Err((Status::FORBIDDEN, "This is written only over HTTPS."));
    }
    gate.check(caller.peer, request, route.signature.as_deref(), &target.segments)?;
    let names = route.inside();
    if target.ends_in_slash || names.is_empty() {
        return Err((
            Status::CONFLICT,
            "Only files are written and deleted. Directories come and go with them.",
        ));
    }
    let home = site.home_of(names);
    match request.method.as_str() {
        "PUT" => at_home(home, uploads::put(site, names, request, content)).await,
        _ => at_home(home, uploads::delete(site, names, request, content)).await,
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
            let list = move || listing::list(&Directory::new(&site, place, path), &page);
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
    routes: &Routes,
    peer: IpAddr,
    request: &Request,
    route: &Route<'_>,
) -> Result<Response, Failure> {
    let names = &route.target.segments;
    let way_to = |GatedSite { site, gate, .. }: &GatedSite| {
        let path = site.export.path.segments();
        let is_below = path.iter().zip(names).all(|(its, name)| its.as_bytes() == name);
        let is_shown = site.export.listing && gate.check(peer, request, None, names).is_ok();
        let name = path.get(names.len()).filter(|_| is_below && is_shown)?;
        Some(Row { name: name.clone().into(), size: None, modified: None })
    };
    let rows: Vec<_> = routes.for_host(&request.host).filter_map(way_to).collect();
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
