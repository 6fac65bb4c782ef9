//! The clients of one directory, and the rules that can stand for them.
//!
//! The first rule that names a client applies. So the clients of a rule that is left out fall to later ones, and a later
//! rule that may give them more than the kernel's server did is left out too.

use spiral_config::NfsRule;

use super::client::{Rank, Reach};
use super::options::Options;
use super::remarks::{Place, Remark};

/// exportfs takes no longer client with its options.
const MAX_CLIENT_BYTES: usize = 511;

#[derive(Default)]
pub struct Grants {
    /// Those that are not settled yet, in the order of the files.
    pending: Vec<Grant>,
    rules: Vec<NfsRule>,
    remarks: Vec<Remark>,
}

/// One client of an entry, with its options.
struct Grant {
    place: Place,
    name: String,
    reach: Reach,
    options: Options,
    /// Why exportfs never came to take it.
    unread: Option<String>,
    /// The remarks that matter only if it becomes a rule.
    losses: Vec<String>,
}

impl Grants {
    /// Takes the words that follow a directory. `stopped_at` is the line at which exportfs has given the file up.
    pub fn add(
        &mut self,
        place: &Place,
        words: &[String],
        stopped_at: &mut Option<usize>,
    ) -> Result<(), String> {
        let mut defaults = Options::new();
        let mut default_losses = Vec::new();
        let mut words = words.iter().peekable();
        let mut is_first = true;
        while is_first || words.peek().is_some() {
            // exportfs reads at most one list of defaults, and then a client. With none, it is everyone.
            if let Some(word) = words.next_if(|word| word.starts_with('-')) {
                default_losses.extend(defaults.add(&word[1..]));
            }
            let word = words.next().map_or("", String::as_str);
            let (name, list) = split_client(word)?;
            let mut options = defaults.clone();
            let mut losses = [default_losses.clone(), options.add(list)].concat();
            if name.is_empty() && !is_first {
                losses.push("options that follow a space apply to every client".into());
            }
            if word.len() > MAX_CLIENT_BYTES {
                options.refuse(format!("a client of over {MAX_CLIENT_BYTES} bytes"));
            }
            let unread = match (*stopped_at, options.refusal()) {
                (Some(line), _) => {
                    Some(format!("exportfs reads no further than the mistake on line {line}"))
                }
                (None, Some(what)) => {
                    *stopped_at = Some(place.line);
                    Some(format!("exportfs does not take {what}"))
                }
                (None, None) => None,
            };
            let name = if name.is_empty() { "*" } else { name };
            let reach = Reach::of(name);
            let place = place.clone();
            self.pending.push(Grant { place, name: name.into(), reach, options, unread, losses });
            is_first = false;
        }
        Ok(())
    }

    /// Makes the rules, in the kernel's order.
    pub fn settle(&mut self) {
        let mut pending = std::mem::take(&mut self.pending);
        pending.sort_by_cached_key(|grant| Rank::of(&grant.name));
        let mut left_out = Vec::new();
        for grant in pending {
            let place = &grant.place;
            match self.rule_for(&grant, &left_out) {
                Ok(rule) => {
                    self.rules.push(rule);
                    for cause in grant.losses {
                        self.remarks.push(Remark { place: place.clone(), client: None, cause });
                    }
                }
                Err(why) => {
                    let cause = format!("the rule is left out: {why}");
                    let client = Some(grant.name.clone());
                    self.remarks.push(Remark { place: place.clone(), client, cause });
                    if !self.is_shadowed(&grant) {
                        left_out.push(grant);
                    }
                }
            }
        }
        self.remarks.sort_by_key(|remark| remark.place.line);
    }

    pub fn rules(&self) -> &[NfsRule] {
        &self.rules
    }

    pub fn remarks(&self) -> &[Remark] {
        &self.remarks
    }

    /// The error says why there can be none.
    fn rule_for<'a>(&self, grant: &'a Grant, left_out: &[Grant]) -> Result<NfsRule, &'a str> {
        if let Some(why) = grant.unread.as_deref().or(grant.options.obstacle()) {
            return Err(why);
        }
        let clients = match &grant.reach {
            Reach::Known(clients) => clients,
            Reach::Unknown(why) | Reach::Nobody(why) => return Err(why),
        };
        if self.is_shadowed(grant) {
            return Err("the kernel's server gives all of its clients an earlier rule");
        }
        let rule = NfsRule { clients: vec![clients.clone()], ..grant.options.rule() };
        let is_exceeded = |earlier: &Grant| {
            let is_within =
                earlier.options.obstacle().is_none() && rule.is_within(&earlier.options.rule());
            earlier.reach.may_overlap(clients) && !is_within
        };
        if left_out.iter().any(is_exceeded) {
            return Err("it could give more to the clients of another that is left out");
        }
        Ok(rule)
    }

    fn is_shadowed(&self, grant: &Grant) -> bool {
        let Reach::Known(clients) = &grant.reach else { return false };
        self.rules.iter().flat_map(|rule| &rule.clients).any(|earlier| earlier.cover(clients))
    }
}

/// The name and the list of options in `NAME(LIST)`.
fn split_client(word: &str) -> Result<(&str, &str), String> {
    let Some((name, rest)) = word.split_once('(') else { return Ok((word, "")) };
    match rest.strip_suffix(')') {
        Some(list) => Ok((name, list)),
        None => Err(format!(
            "{word:?} does not end in a parenthesis; put no space among a client's options, and one between clients"
        )),
    }
}
