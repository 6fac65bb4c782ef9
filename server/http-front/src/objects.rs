//! Pathless objects: the sets, a search in one, and an object's bytes.

use std::fs::{File, Metadata};
use std::net::IpAddr;

use serde_json::{Value, json};
use spiral_http_core::response::{Failure, Response, Status};
use spiral_http_core::target;
use spiral_nfs_proto::search::{OBJID, Query, SyntaxError};
use spiral_objects::{Caller, Error, Item, Store};
use spiral_tp::Piece;
use tracing::warn;

const MAX_PAGE: usize = 1000;
/// The tags on one page take about this much at most.
const MAX_PAGE_BYTES: usize = 1 << 20;
const NOT_FOUND: Failure = (Status::NOT_FOUND, "There is no such set or object.");

pub enum Answer {
    Whole(Response),
    Object { file: File, metadata: Metadata, name: String },
}

struct Search {
    query: Result<Query, SyntaxError>,
    after: i64,
    limit: usize,
}

/// `parameters` is the URL's query, with its question mark.
pub async fn answer(
    store: &Store,
    peer: IpAddr,
    names: &[Vec<u8>],
    parameters: &str,
) -> Result<Answer, Failure> {
    let store = store.clone();
    let caller = Caller { address: (peer, 0).into(), user: None, over_http: true };
    let names = names
        .iter()
        .map(|name| String::from_utf8(name.clone()).map_err(|_| NOT_FOUND))
        .collect::<Result<Vec<_>, _>>()?;
    let parameters = parameters.to_owned();
    store
        .budget()
        .clone()
        .run(move || {
            let answer = match (store.root(&caller), &names[..]) {
                (Err(error), _) => Err(error),
                (Ok(root), []) => Search::parse(&parameters)?.run(&root),
                (Ok(root), [set]) => {
                    Search::parse(&parameters)?.run(&root.lookup(set).map_err(failure)?)
                }
                (Ok(root), [set, id]) => {
                    open(&root.lookup(set).map_err(failure)?, id.parse().map_err(|_| NOT_FOUND)?)
                }
                _ => Err(Error::Missing),
            };
            answer.map_err(failure)
        })
        .await
}

fn open(set: &Item, id: i64) -> Result<Answer, Error> {
    let mut found = None;
    set.search(&Query::equal(OBJID, id), 0, |item| found.replace(item).is_some())?;
    let object = found.ok_or(Error::Missing)?;
    let file = object.open_for_reading()?;
    Ok(Answer::Object { metadata: file.metadata()?, file, name: object.tags()?.objname().into() })
}

impl Search {
    fn parse(parameters: &str) -> Result<Self, Failure> {
        const BAD: Failure = (
            Status::BAD_REQUEST,
            "A search takes q, in UTF-8; after, an id; and limit, from 1 to 1000.",
        );
        let mut search = Self { query: Ok(Query::EVERYTHING), after: 0, limit: MAX_PAGE };
        for (name, value) in target::parameters(parameters) {
            let value = String::from_utf8(value).map_err(|_| BAD)?;
            match name {
                "q" => search.query = value.parse(),
                "after" => search.after = value.parse().map_err(|_| BAD)?,
                "limit" => {
                    search.limit = value
                        .parse()
                        .ok()
                        .filter(|limit| (1..=MAX_PAGE).contains(limit))
                        .ok_or(BAD)?
                }
                _ => return Err(BAD),
            }
        }
        Ok(search)
    }

    fn run(self, set: &Item) -> Result<Answer, Error> {
        let query = match self.query {
            Ok(query) => query,
            Err(error) => {
                return Ok(as_json(
                    Status::BAD_REQUEST,
                    &json!({"error": error.message, "column": error.column}),
                ));
            }
        };
        let mut members = Vec::new();
        let mut bytes = 0;
        let at_end = set.search(&query, self.after, |member| {
            bytes += member.tags().map_or(0, |tags| tags.encode().len());
            members.push(member);
            members.len() < self.limit && bytes < MAX_PAGE_BYTES
        })?;
        let mut sets = Vec::new();
        let mut objects = Vec::new();
        for member in &members {
            let id = member.row.id;
            let attributes = member.tags()?;
            match (&member.row.name, member.metadata()) {
                (Some(name), _) => sets.push(json!({"id": id, "name": name, "attributes": attributes})),
                (_, Err(Error::Stale)) => {}
                (_, file) => objects.push(json!({"id": id, "size": file?.map_or(0, |file| file.len()), "attributes": attributes})),
            }
        }
        let next = members.last().filter(|_| !at_end).map(|last| last.row.id);
        Ok(as_json(Status::OK, &json!({"sets": sets, "objects": objects, "next": next})))
    }
}

fn as_json(status: Status, body: &Value) -> Answer {
    let response = Response::new(status)
        .with("Cache-Control", "no-store")
        .with("X-Content-Type-Options", "nosniff");
    Answer::Whole(
        response.with_body("application/json", vec![Piece::Literal(format!("{body}\n").into())]),
    )
}

fn failure(error: Error) -> Failure {
    match error {
        Error::Missing | Error::Stale | Error::IsASet => NOT_FOUND,
        Error::Denied => (Status::FORBIDDEN, "The rules or the set's mode forbid this."),
        Error::Unavailable => (Status::UNAVAILABLE, "A volume of the object store is away."),
        error => {
            warn!("{error}");
            (Status::INTERNAL_ERROR, "The object store failed.")
        }
    }
}
