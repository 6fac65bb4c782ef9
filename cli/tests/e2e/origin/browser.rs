//! A player in Chromium, on another origin than its film.

use rustix::process::Signal;

use super::{SECRET, fs};
use crate::support::*;

const LEN: u64 = 24 * MIB;
const SKIPPED: u64 = 1001;
/// Each `If-Range` makes the browser ask first whether it may send that.
const PLAYER: &str = "
    const said = [];
    const playlist = await fetch(link);
    for (const name of (await playlist.text()).split('\\n').filter(line => line.endsWith('.ts'))) {
        const url = new URL(name, link);
        const tag = (await fetch(url, {method: 'HEAD'})).headers.get('ETag');
        const part = await fetch(url, {headers: {'Range': `bytes=${skipped}-`, 'If-Range': tag}, cache: 'no-store'});
        const sum = new Uint8Array(await part.arrayBuffer()).reduce((sum, byte) => (sum * 31 + byte) >>> 0);
        said.push(part.status, part.headers.get('Content-Range'), sum);
    }
    const altered = link.replace(/(.)(\\/video)/, (_, digit, rest) => (digit == '0' ? '1' : '0') + rest);
    for (const url of [expired, altered, new URL('../other/1.ts', link)]) {
        said.push((await fetch(url)).status);
    }
    return said.join(' ');";

#[test]
fn a_page_reads_a_playlist_and_ranges_of_its_segments_under_a_signed_prefix() {
    let bed = Bed::new();
    for dir in ["video/film/hd", "video/other"] {
        fs::create_dir_all(bed.path(dir)).unwrap();
    }
    let patterns = [1, 2].map(|seed| bed.put(&format!("video/film/hd/{seed}.ts"), seed, LEN));
    bed.put("video/other/1.ts", 3, 10);
    fs::write(
        bed.path("video/film/list.m3u8"),
        "#EXTM3U\n#EXTINF:6,\nhd/1.ts\n#EXTINF:6,\nhd/2.ts\n",
    )
    .unwrap();
    let keys = bed.dir.path().join("keys");
    fs::write(&keys, SECRET).unwrap();
    let page = bed.url(0);
    let export = format!(
        "\n[[export]]\npath = '/video'\ndir = {:?}\ncors = [{:?}]\naccess.signing_keys = {keys:?}\n",
        bed.path("video"),
        page.trim_end_matches("/vol0"),
    );
    fs::write(bed.server_config(), fs::read_to_string(bed.server_config()).unwrap() + &export)
        .unwrap();
    bed.signal(spiral_lab::Role::Serve, Signal::HUP);
    eventually("the reload", || bed.log(spiral_lab::Role::Serve).contains("reloaded the exports"));

    let playlist = bed.https_url(0).replace("/vol0", "/video/film/list.m3u8");
    let [link, expired] = ["1h", "1ms"]
        .map(|time| succeeds(&mut bed.spiral(&["sign", "--prefix", "--expires", time, &playlist])));
    let script = format!(
        "<script>(async (link, expired, skipped) => {{{PLAYER}}})({:?}, {:?}, {SKIPPED})
            .then(said => console.log('said: ' + said), error => console.log('said: ' + error))</script>",
        link.trim(),
        expired.trim()
    );
    fs::write(bed.path("player.html"), script).unwrap();
    let said = bed.third_party(2 * (LEN - SKIPPED), 50, || {
        console(&bed, &format!("{page}/player.html"), "said: ")
    });
    let parts = patterns.map(|pattern| {
        let add = |sum: u32, byte: &u8| sum.wrapping_mul(31).wrapping_add((*byte).into());
        format!(
            "206 bytes {SKIPPED}-{}/{LEN} {}",
            LEN - 1,
            pattern.bytes(SKIPPED..LEN).iter().fold(0, add)
        )
    });
    assert!(said.contains(&format!("\"said: {} 403 403 403\"", parts.join(" "))), "{said}");
    bed.finish();
}
