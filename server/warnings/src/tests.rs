use super::*;

/// `keys` follow those of an export at `/pub`, whose directory is `DIR` and holds `in`.
fn warnings(keys: &str) -> Vec<String> {
    let dir = tempfile::tempdir().unwrap();
    std::fs::create_dir(dir.path().join("in")).unwrap();
    let text = format!("[[export]]\npath = '/pub'\ndir = 'DIR'\n{keys}");
    let text = text.replace("DIR", dir.path().to_str().unwrap());
    find(&spiral_config::file::parse(text.as_bytes()).unwrap())
        .iter()
        .map(Warning::to_string)
        .collect()
}

#[test]
fn each_setting_that_misleads_has_one_warning() {
    for (keys, words) in [
        ("hide = ['./in']", "from the export's top"),
        ("hide = ['in//a']", "from the export's top"),
        ("hide = ['DIR/in']", "begins inside the export"),
        ("headers = ['/pub/*.ts=A: b']", "begins inside the export"),
        ("hide = ['*.{tmp,bak}']", "no alternatives"),
        ("hide = ['*.tmp, *.bak']", "no alternatives"),
        (r"types = ['\.ts$=text/plain']", "no regular expression"),
        (r"hide = ['in\a']", "between directories"),
        ("hide = ['!keep']", "does not negate"),
        ("hide = ['*.tmp ']", "spaces"),
        ("hide = ['a%20b']", "not as in a URL"),
        ("hide = ['[^a]*']", "negate a class"),
        ("hide = ['[9-0]*']", "low to high"),
        ("headers = ['in/=A: b']", "add **"),
        ("types = ['.ts=text/plain']", "before an extension"),
        ("[[journal.rule]]\nnames = ['*.{a,b}']\nmode = 'data'", "journal rule"),
        ("index = ['/index.html']", "names no file"),
        ("links_into = ['DIR/out']", "links_into"),
        ("[objects]\nvolumes = ['DIR/out']", "objects.volumes"),
        ("[[export]]\npath = '/b'\ndir = 'DIR/out'", "is no directory"),
        ("access.clients = ['0.0.0.0']", "matches no client"),
        ("access.clients = ['::ffff:10.0.0.0/104']", "matches no client"),
        ("access.trusted = ['10.0.0.0/8']", "keeps nobody out"),
        ("http = true\ns3.keys = '/k'", "http = true opens it to everyone"),
        ("http = true\ns3.keys = '/k'\naccess.clients = ['0.0.0.0/0']", "to everyone"),
        ("s3.keys = '/k'\n[[export]]\npath = '/b'\ndir = 'DIR'", "of the same directory"),
        ("s3.anonymous = true\naccess.tokens = '/t'", "with no token"),
        ("hide = ['.*']\nnfs = [{ clients = ['*'] }]", "only NFS serves it"),
        ("nfs = [{ clients = ['!gpu1'] }]", "does not negate"),
        ("nfs = [{ clients = ['10.0.0.0/8'] }, { clients = ['10.0.0.5'] }]", "rule 2"),
        ("[[objects.rule]]\nclients = ['*']\nsets = ['*']", "not a pattern"),
    ] {
        let found = warnings(keys);
        assert!(found.len() == 1 && found[0].contains(words), "{keys}: {found:?}");
    }
}

#[test]
fn sound_settings_have_none() {
    for keys in [
        "hide = ['.*', '.git', '/in/', 'pub', '**/*.tmp', '[!a-z]*', 'a, b', '~$*', '[{]a,b}']",
        "types = ['src/**/*.ts=text/plain', '.htaccess=text/plain', 'README=text/plain']",
        "http = true\ns3.keys = '/k'\naccess.tokens = '/t'",
        "http = true\ns3 = { keys = '/k', anonymous = true }",
        "s3.keys = '/k'",
        "nfs = [{ clients = ['10.0.0.5'] }, { clients = ['10.0.0.0/8', '::/0'] }]",
        // Nothing can be known of a volume that is not attached.
        "links_into = ['DIR/in/a']\n[[volume]]\nmount = 'DIR/in'\nmembers = ['n/d']",
    ] {
        assert_eq!(warnings(keys), [""; 0], "{keys}");
    }
}
