//! Random queries, from their text through the wire to the index, against a naive evaluator.

use fastrand::Rng;
use spiral_nfs_proto::search::{Query, Tags, Value, quoted};
use spiral_nfs_proto::xdr::Reader;
use spiral_objects::Store;

use super::*;

/// Enough that common values overrun the first budgets.
const OBJECTS: usize = 2500;
const NAMES: [&str; 5] = ["n", "rare", "and", "a\"b'; DROP TABLE tag; --", "objid"];
const TEXTS: [&str; 7] = ["", "1", "a", "ab", "é", "%_", "' OR 1=1 --"];

type Pairs = Vec<(&'static str, Option<Value>)>;

#[derive(Debug)]
enum Expression {
    Has(&'static str),
    Compare(&'static str, &'static str, Value),
    Not(Box<Self>),
    Join(&'static str, Vec<Self>),
}

fn value(rng: &mut Rng) -> Value {
    match rng.u8(..10) {
        0..3 => rng.choice(TEXTS).unwrap().into(),
        3 => rng.choice([i64::MIN, i64::MAX]).unwrap().into(),
        4..7 => rng.i64(-1..2).into(),
        _ => rng.i64(-100..2600).into(),
    }
}

impl Expression {
    fn random(rng: &mut Rng, depth: u8) -> Self {
        let name = rng.choice(NAMES).unwrap();
        match rng.u8(..if depth == 0 { 5 } else { 13 }) {
            0 => Self::Has(name),
            1..5 => Self::Compare(
                name,
                rng.choice(["=", "=", "!=", "<", ">", "<=", ">="]).unwrap(),
                value(rng),
            ),
            5 => Self::Not(Self::random(rng, depth - 1).into()),
            6..8 => Self::Join(
                "and",
                [[">", ">="], ["<", "<="]]
                    .map(|signs| Self::Compare(name, rng.choice(signs).unwrap(), value(rng)))
                    .into(),
            ),
            _ => Self::Join(
                rng.choice(["and", "or"]).unwrap(),
                (0..rng.u8(2..4)).map(|_| Self::random(rng, depth - 1)).collect(),
            ),
        }
    }

    fn text(&self) -> String {
        match self {
            Self::Has(name) => quoted(name),
            Self::Compare(name, sign, value) => format!("{} {sign} {value}", quoted(name)),
            Self::Not(inner) => format!("not {}", inner.text()),
            Self::Join(word, parts) => format!(
                "({})",
                parts.iter().map(Self::text).collect::<Vec<_>>().join(&format!(" {word} "))
            ),
        }
    }

    fn holds(&self, pairs: &Pairs) -> bool {
        match self {
            Self::Has(name) => pairs.iter().any(|(has, _)| has == name),
            Self::Compare(name, "!=", value) => !pairs.contains(&(name, Some(value.clone()))),
            Self::Compare(name, sign, wanted) => {
                pairs.iter().filter(|(has, _)| has == name).any(|(_, value)| {
                    let order = match (value, wanted) {
                        (Some(Value::Number(a)), Value::Number(b)) => a.cmp(b),
                        (Some(Value::Text(a)), Value::Text(b)) => a.as_bytes().cmp(b.as_bytes()),
                        _ => return false,
                    };
                    sign.contains(["<", "=", ">"][(order as i8 + 1).cast_unsigned() as usize])
                })
            }
            Self::Not(inner) => !inner.holds(pairs),
            Self::Join("and", parts) => parts.iter().all(|part| part.holds(pairs)),
            Self::Join(_, parts) => parts.iter().any(|part| part.holds(pairs)),
        }
    }
}

#[test]
fn random_queries_find_what_a_naive_evaluator_does_whatever_the_pages() {
    let (_dir, config) = configure(OPEN_TO_ALL);
    let rng = &mut Rng::with_seed(1);
    let store = Store::new(&config).unwrap();
    let sets = ["other", "set"]
        .map(|name| store.root(&caller(1, 0)).unwrap().create(set(name, 0o755)).unwrap());
    let mut model = Vec::new();
    let mut next_id = 3;
    for (index, count) in [(1, OBJECTS / 2), (0, 100), (1, OBJECTS / 2)] {
        let objects = (0..count).map(|_| {
            let mut pairs = Pairs::new();
            let mut tags = Tags::default();
            let mut new = object("", if rng.u8(..10) == 0 { 0o600 } else { 0o644 });
            for (name, percent) in [(0, 90), (0, 30), (1, 2), (2, 50), (3, 20)] {
                if rng.u8(..100) < percent {
                    pairs.push((NAMES[name], (rng.u8(..10) > 0).then(|| value(rng))));
                }
            }
            pairs.iter().for_each(|(name, value)| {
                tags.0.entry((*name).into()).or_default().extend(value.clone())
            });
            new.with.tags = Some(tags);
            new.with.pending = Some(rng.u8(..20) == 0);
            pairs.push(("objid", Some(next_id.into())));
            model.extend(
                (index == 1 && new.with.mode == Some(0o644) && new.with.pending == Some(false))
                    .then_some((next_id, pairs)),
            );
            next_id += 1;
            new
        });
        sets[index].create_all(objects).unwrap();
    }

    let set = store.root(&caller(1, 1000)).unwrap().lookup("set").unwrap();
    let mut selective = 0;
    for seed in 0..300 {
        let rng = &mut Rng::with_seed(seed);
        let expression = Expression::random(rng, 3);
        let text = expression.text();
        let page = rng.choice([40, 700, usize::MAX]).unwrap();
        let query = Query::decode(&mut Reader(text.parse::<Query>().unwrap().encode())).unwrap();
        let mut found = Vec::new();
        loop {
            let before = found.len();
            let after = found.last().copied().unwrap_or(0);
            if set
                .search(&query, after, |item| {
                    (found.len() - before < page).then(|| found.push(item.row.id)).is_some()
                })
                .unwrap()
            {
                break;
            }
        }
        let expected: Vec<i64> =
            model.iter().filter(|(_, pairs)| expression.holds(pairs)).map(|(id, _)| *id).collect();
        assert!(
            found == expected,
            "seed {seed}: {text} found {} of {}",
            found.len(),
            expected.len()
        );
        selective += usize::from((1..OBJECTS / 10).contains(&found.len()));
    }
    assert!(selective > 50, "{selective}");
}
