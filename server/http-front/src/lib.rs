//! The front for HTTP and HTTPS: serves files, listings and objects by their URLs, to those with a token or a signed URL
//! where an export asks for one, and takes uploads from those who may write.

mod gate;
mod listing;
mod matching;
mod objects;
mod respond;
mod routes;
mod signing;
mod uploads;

pub use gate::GatedSite;
pub use respond::{Caller, preflight, refuse, respond};
pub use routes::Routes;
pub use signing::{Right, Signer};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("two exports have the path /{0}")]
    SamePath(String),
    #[error("cannot sign {0:?}: {1}")]
    Unsignable(String, &'static str),
    #[error(transparent)]
    Objects(#[from] spiral_objects::Error),
    #[error(transparent)]
    Core(#[from] spiral_http_core::Error),
}
