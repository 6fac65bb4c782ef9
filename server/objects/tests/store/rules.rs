//! Who may see and do what.

use spiral_objects::{Error, Store};

use super::*;

macro_rules! refused {
    ($result:expr, $error:pat) => {
        assert!(matches!($result, Err($error)), "{}", stringify!($result))
    };
}

#[test]
fn the_first_rule_for_a_client_and_a_set_applies() {
    let rules = "rule = [
        { clients = ['10.0.0.1'], writable = true, squash = 'none' },
        { clients = ['10.0.0.2'], sets = ['inner'], writable = true, anonymous_uid = 7 },
        { clients = ['10.0.0.2'], sets = ['public'], http = true },
    ]";
    let (dir, config) = configure(&format!("objects.{rules}"));
    let store = Store::new(&config).unwrap();
    let [admin, guest] = [1, 2].map(|host| store.root(&caller(host, 0)).unwrap());
    refused!(store.root(&caller(3, 0)), Error::Denied);
    refused!(guest.create(set("mine", 0o777)), Error::Denied);
    assert!(
        names(&guest).is_empty() && !dir.path().join("a").join(spiral_objects::FOLDER).exists()
    );

    let [public, secret] = ["public", "secret"].map(|name| admin.create(set(name, 0o777)).unwrap());
    let _ = public.create(set("inner", 0o777)).unwrap();
    let hidden = secret.create(object("hidden", 0o666)).unwrap();
    refused!(secret.create(set("inner", 0o777)), Error::Exists);
    assert_eq!(names(&guest), ["public", "inner"]);
    refused!(guest.lookup("secret"), Error::Missing);
    refused!(store.get(&caller(2, 0), hidden.row.id, hidden.row.generation), Error::Denied);
    refused!(store.get(&caller(1, 0), hidden.row.id, hidden.row.generation + 1), Error::Stale);
    refused!(guest.lookup("public").unwrap().create(object("", 0o666)), Error::ReadOnly);
    assert_eq!(guest.lookup("inner").unwrap().create(object("", 0o666)).unwrap().row.uid, 7);

    let high_port = Caller { address: ([10, 0, 0, 2], 4000).into(), ..caller(2, 0) };
    refused!(store.root(&high_port), Error::NotPermitted);
    assert_eq!(
        names(&store.root(&Caller { over_http: true, user: None, ..high_port }).unwrap()),
        ["public"]
    );
}

#[test]
fn modes_decide_what_a_search_reveals_and_who_may_change_it() {
    let (_dir, config) = configure(OPEN_TO_ALL);
    let store = Store::new(&config).unwrap();
    let shared = store.root(&caller(1, 0)).unwrap().create(set("shared", 0o1777)).unwrap();
    let as_user = |uid, item: &Item| store.get(&caller(1, uid), item.row.id, item.row.generation);
    let [owner, other] = [1, 2].map(|uid| as_user(uid, &shared).unwrap());
    let [mut private, public, closed] =
        [object("same", 0o600), object("same", 0o644), set("closed", 0o700)]
            .map(|new| owner.create(new).unwrap());
    let inside = closed.create(object("inside", 0o666)).unwrap();
    assert_eq!((names(&owner).len(), names(&other)), (3, vec!["same".into()]));
    refused!(owner.lookup("same"), Error::Ambiguous);
    assert_eq!(other.lookup("same").unwrap().row.id, public.row.id);
    refused!(as_user(2, &inside), Error::Denied);
    refused!(as_user(2, &private).unwrap().tags(), Error::Denied);
    refused!(as_user(2, &private).unwrap().open_for_reading(), Error::Denied);

    let mut theirs = as_user(2, &public).unwrap();
    refused!(theirs.open_for_writing(), Error::Denied);
    refused!(
        theirs.change(Changes { tags: Some(Default::default()), ..Changes::default() }),
        Error::Denied
    );
    refused!(theirs.remove(), Error::NotPermitted);
    refused!(private.change(Changes { uid: Some(2), ..Changes::default() }), Error::NotPermitted);
    let mut earlier = private.clone();
    private.change(Changes { gid: Some(50), mode: Some(0o660), ..Changes::default() }).unwrap();
    refused!(earlier.change(Changes::default()), Error::Changed);
    refused!(
        as_user(2, &private).unwrap().change(Changes { mode: Some(0o666), ..Changes::default() }),
        Error::NotPermitted
    );
    assert_eq!(names(&other).len(), 2);

    refused!(closed.remove(), Error::NotEmpty);
    inside.remove().and_then(|()| closed.remove()).unwrap();
    refused!(closed.create(object("", 0o600)), Error::Stale);
    let deepest =
        (1..32).fold(shared, |outer, depth| outer.create(set(&depth.to_string(), 0o755)).unwrap());
    refused!(deepest.create(set("deeper", 0o755)), Error::Misplaced);
}
