//! `spiral object`.

mod attributes;
mod files;

use std::io::{BufWriter, Write, stdout};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::json;
use spiral_config::HostArgs;
use spiral_daemon::eprintln;
use spiral_nfs_client::{Client, Object, Options, Query, Set, Status, Tags, Url};
use spiral_nfs_proto::names::status;
use spiral_objects::{Audit, Store};

use self::attributes::{Attribute, add, attribute, change, new_attribute, show};
use crate::transfer::{self, printable, with_client};

#[derive(clap::Subcommand)]
pub enum Command {
    #[command(flatten)]
    Remote(Remote),
    /// On the server: verify that the catalog and the objects' files agree
    Check {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        host: HostArgs,
    },
    /// On the server: copy the catalog to a new file, also while it is in use
    Backup {
        /// Where to; best on no volume of the store
        file: std::path::PathBuf,
        #[command(flatten)]
        host: HostArgs,
    },
}

#[derive(clap::Subcommand)]
pub enum Remote {
    /// Make a set; nfs://HOST/OUTER/SET makes it inside another
    Mkset {
        #[command(flatten)]
        at: At,
        /// Its permissions, as for a directory
        #[arg(long, default_value = "755", value_parser = mode)]
        mode: u32,
    },
    /// List all sets, or those inside one
    Sets {
        #[command(flatten)]
        at: At,
    },
    /// Store files as new objects, and print their ids
    Put {
        #[command(flatten)]
        at: At,
        /// Each a file, a directory with all the files below it, or - for standard input
        #[arg(value_name = "FILE", required = true)]
        files: Vec<PathBuf>,
        #[command(flatten)]
        attributes: Attributes,
        /// Its permissions [default: the file's]
        #[arg(long, value_parser = mode)]
        mode: Option<u32>,
        #[command(flatten)]
        transfer: transfer::Args,
    },
    /// Write an object to standard output, or several into a directory
    Get {
        #[command(flatten)]
        at: At,
        /// Each an object's id or its name
        #[arg(value_name = "OBJECT", required_unless_present_any = ["query", "all"])]
        objects: Vec<String>,
        #[command(flatten)]
        naming: Naming,
        /// Get all objects that match this query
        #[arg(long = "where", value_name = "QUERY", conflicts_with_all = ["objects", "all"])]
        query: Option<String>,
        /// Get all objects of the set
        #[arg(long, conflicts_with = "objects")]
        all: bool,
        /// Write it to this file, or them into this directory under their names
        #[arg(short, long, value_name = "PATH", default_value = "-", hide_default_value = true)]
        output: PathBuf,
        #[command(flatten)]
        transfer: transfer::Args,
    },
    /// List the objects that match a query, with their ids, sizes and names
    Ls {
        #[command(flatten)]
        at: At,
        /// As for `find` [default: all]
        query: Option<String>,
    },
    /// Print the ids of the objects that match a query
    Find {
        #[command(flatten)]
        at: At,
        /// Such as 'year > 2020 and not (kind = "raw" or draft)' [default: all]
        query: Option<String>,
        /// Stop after this many
        #[arg(long, value_name = "COUNT")]
        limit: Option<std::num::NonZeroU64>,
    },
    /// Show an object's attributes, or change them; --attr replaces a name's values
    Tag {
        #[command(flatten)]
        at: At,
        /// Its id or its name
        object: String,
        #[command(flatten)]
        naming: Naming,
        #[command(flatten)]
        attributes: Attributes,
        /// Add a value to those that the name has
        #[arg(long, value_name = "NAME[=VALUE]", value_parser = new_attribute)]
        add: Vec<Attribute>,
        /// Remove an attribute, or one of its values
        #[arg(long, value_name = "NAME[=VALUE]", value_parser = attribute)]
        remove: Vec<Attribute>,
    },
    /// Remove objects, or if none is named the set itself, if it is empty
    Rm {
        #[command(flatten)]
        at: At,
        /// Each an object's id or its name
        #[arg(value_name = "OBJECT")]
        objects: Vec<String>,
        #[command(flatten)]
        naming: Naming,
    },
}

#[derive(clap::Args)]
pub struct At {
    /// nfs://HOST[:PORT]/SET
    url: Url,
    /// Print JSON, one object a line
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct Naming {
    /// Take digits for a name too, and not for an id
    #[arg(long = "name")]
    is_name: bool,
}

#[derive(clap::Args)]
pub struct Attributes {
    /// May be repeated, also for one name. A value that reads as an integer is one, unless it is in double quotes
    #[arg(long = "attr", value_name = "NAME[=VALUE]", value_parser = new_attribute)]
    given: Vec<Attribute>,
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Remote(command) => crate::block_on(command.run())?,
            Self::Check { json, host } => check(&host, json),
            Self::Backup { file, host } => {
                spiral_objects::Store::new(&host.load()?)?.back_up(&file).map_err(|error| {
                    anyhow!("cannot back the catalog up to {}: {error}", file.display())
                })
            }
        }
    }
}

impl Remote {
    async fn run(self) -> Result<()> {
        let (at, options) = match &self {
            Self::Put { at, transfer, .. } | Self::Get { at, transfer, .. } => {
                (at, transfer.options())
            }
            Self::Mkset { at, .. }
            | Self::Sets { at }
            | Self::Ls { at, .. }
            | Self::Find { at, .. }
            | Self::Tag { at, .. }
            | Self::Rm { at, .. } => (at, Options::default()),
        };
        let query = match &self {
            Self::Find { query: Some(text), .. }
            | Self::Ls { query: Some(text), .. }
            | Self::Get { query: Some(text), .. } => {
                text.parse().map_err(|error| anyhow!("in the query, {error}"))?
            }
            _ => Query::EVERYTHING,
        };
        let path = at.url.path().to_str().context("a set's name is UTF-8")?;
        let mut names = path.rsplit('/').filter(|name| !name.is_empty());
        let name = names.next().unwrap_or_default();
        ensure!(
            !name.is_empty() || matches!(self, Self::Sets { .. }),
            "the URL names no set; write nfs://HOST/SET"
        );
        let in_set = if matches!(self, Self::Mkset { .. }) {
            names.next().unwrap_or_default()
        } else {
            name
        };
        with_client(&at.url, options, async |client| {
            self.run_in(find_set(client, in_set).await?, name, &query, at.json).await
        })
        .await
    }

    async fn run_in(&self, set: Set, name: &str, query: &Query, json: bool) -> Result<()> {
        let mut out = BufWriter::new(stdout());
        match self {
            Self::Mkset { mode, .. } => drop(
                set.create_set(name, *mode)
                    .await
                    .with_context(|| format!("cannot make the set {name:?}"))?,
            ),
            Self::Sets { .. } => {
                let mut names = set.sets().await?;
                names.sort_unstable();
                for name in names {
                    writeln!(
                        out,
                        "{}",
                        if json { json!({"name": name}).to_string() } else { printable(&name) }
                    )?;
                }
            }
            Self::Put { files, attributes, mode, transfer, .. } => {
                let mut tags = Tags::default();
                add(&mut tags, &attributes.given);
                // Each id is printed at once, since a later file may fail.
                let print = |object: &Object| {
                    Ok(writeln!(
                        stdout(),
                        "{}",
                        if json { describe(object) } else { object.id.into() }
                    )?)
                };
                files::put_all(&set, files, &tags, *mode, transfer, print).await?;
            }
            Self::Get { objects, naming, output, transfer, .. } => {
                let is_one = objects.len() == 1;
                ensure!(
                    is_one || output != "-",
                    "several objects need a directory; name one with -o"
                );
                let mut found = Vec::new();
                for word in objects {
                    found.push(files::find_one(&set, word, naming.is_name).await?);
                }
                if objects.is_empty() {
                    found = files::find_all(&set, query, usize::MAX).await?;
                }
                match is_one && (output == "-" || !output.is_dir()) {
                    true => transfer.save(&found[0].file(), output).await?,
                    false => files::get_into(output, &found, transfer).await?,
                }
            }
            Self::Ls { .. } => {
                let print = |object: Object| {
                    let name = printable(object.tags.objname());
                    let line = if json {
                        describe(&object).to_string()
                    } else {
                        format!("{:>8} {:>13} {name}", object.id, object.size)
                    };
                    writeln!(out, "{line}").map(|()| true)
                };
                set.find(query, print).await.map_err(transfer::local_error)?;
            }
            Self::Find { limit, .. } => {
                let mut left = limit.map_or(u64::MAX, Into::into);
                let mut print = |line: serde_json::Value| {
                    left -= 1;
                    writeln!(out, "{line}").map(|()| left > 0)
                };
                let found = if json {
                    set.find(query, |object| print(describe(&object))).await
                } else {
                    set.find_ids(query, |id| print(id.into())).await
                };
                found.map_err(transfer::local_error)?;
            }
            Self::Tag {
                object,
                naming,
                attributes: Attributes { given },
                add: added,
                remove,
                ..
            } => {
                let mut object = files::find_one(&set, object, naming.is_name).await?;
                let only_shows = [given, added, remove].iter().all(|list| list.is_empty());
                if !only_shows {
                    object.retag(|tags| change(tags, given, added, remove)).await?;
                }
                if json {
                    writeln!(out, "{}", describe(&object))?;
                } else if only_shows {
                    show(&object.tags, &mut out)?;
                }
            }
            Self::Rm { objects, .. } if objects.is_empty() => {
                set.remove().await.with_context(|| format!("cannot remove the set {name:?}"))?
            }
            Self::Rm { objects, naming, .. } => {
                for word in objects {
                    let object = files::find_one(&set, word, naming.is_name).await?;
                    let id = object.id;
                    object.remove().await.with_context(|| format!("cannot remove object {id}"))?;
                }
            }
        }
        Ok(out.flush()?)
    }
}

async fn find_set(client: &Client, name: &str) -> Result<Set> {
    client.set(name).await.or_else(|error| match error.status() {
        Some(Status(status::NOENT)) => bail!("there is no set {name:?} that this client may use"),
        Some(Status(status::NOTSUPP | status::OP_ILLEGAL)) => bail!(
            "this server keeps no objects; a Spiral server needs [objects] in its configuration"
        ),
        _ => Err(error.into()),
    })
}

async fn find_object(set: &Set, id: u64) -> Result<Object> {
    set.object(id)
        .await?
        .with_context(|| format!("the set has no object {id} that this user may read"))
}

fn describe(object: &Object) -> serde_json::Value {
    json!({"id": object.id, "size": object.size, "attributes": object.tags})
}

fn check(host: &HostArgs, json: bool) -> Result<()> {
    let Audit { sets, objects, pending, problems } =
        Store::new(&host.load()?)?.check(|problem| eprintln!("{problem}"))?;
    match json {
        true => writeln!(
            stdout(),
            "{}",
            json!({"sets": sets, "objects": objects, "pending": pending, "problems": problems})
        ),
        false => writeln!(
            stdout(),
            "{sets} sets, {objects} objects, {pending} unfinished uploads, {problems} problems"
        ),
    }?;
    ensure!(problems == 0, "the catalog and the files do not agree");
    Ok(())
}

fn mode(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text, 8)
        .ok()
        .filter(|mode| *mode <= 0o7777)
        .ok_or("write it in octal, such as 640")
}
