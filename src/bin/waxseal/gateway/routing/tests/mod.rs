//! Routing, against tables of cases and against the list of all variants.

mod variants;

use self::variants::variants;
use super::Unrouted::{Ambiguous, NoRoute, TooComplex};
use super::*;
use crate::test_support::random_text;

/// Each word is a route's path, which is guarded unless it follows `open=` or `lenient=`.
fn router(routes: &str) -> Router {
    let mut router = Router::default();
    for (index, word) in routes.split(' ').enumerate() {
        let (access, path) = match word.split_once('=') {
            Some(("open", path)) => (Access::Open, path),
            Some((_, path)) => (Access::Lenient, path),
            None => (Access::Signed, word),
        };
        let prefix = prefix(path).unwrap();
        let patterns = (access != Access::Open).then(|| Patterns::of(prefix));
        router.add(index, access, prefix, &patterns.unwrap_or_default());
    }
    router
}

#[test]
fn every_variant_of_a_routed_path_has_the_same_route() {
    let router =
        router("open=/ /a open=/a/open /k/s /p/:id /t/:id/s /v:n/k /a/$x/k lenient=/s/:id");
    let starts = ["/", "/", "/a/", "/a/open/", "/k/", "/x/", "/p/", "/p/7/", "/t/", "/t/7", "/v"];
    let pieces = "/|/|/|/|a|k|s|p|v|open|x|.|..|%2e|%2|%65|e|%2f|;|\\|%|%25|%09|%00|%20|%3f|%c0|%ae|\
                  %u002e|%E2%84%AA|%41|%61|xxxxxxxxxxx";
    let (mut random, mut routed) = (fastrand::Rng::with_seed(3), 0);
    for _ in 0..20_000 {
        let path = random.choice(starts).unwrap().to_owned() + &random_text(&mut random, pieces);
        let Ok(route) = router.choose(&path) else { continue };
        for variant in variants(path.as_bytes()) {
            for variant in [variant.to_ascii_lowercase(), variant] {
                let found = router.find(&variant).map(|(_, found)| found.route);
                assert_eq!(found, Some(route), "{path} as {}", variant.escape_ascii());
            }
        }
        routed += 1;
    }
    assert!(routed > 10_000, "{routed}");
}

#[test]
fn an_odd_or_long_path_is_routed_if_it_cannot_leave_its_route() {
    let router = router("open=/ /api open=/api/status /t/:id/hook /API/v2");
    let odd = r"%2525252541;a/b%5c.%20/c//d/%252e/e%2f%3b%c0%af/f.\%u0041%09/%2525253b";
    let long = "/abcdefg".repeat(7000);
    for (path, route) in [
        (format!("/api/{odd}"), 1),
        (format!("/{}", odd.repeat(50)), 0),
        (format!("/api/a/b/c/../{odd}"), 1),
        (format!("/api/a%20b{long}/status"), 1),
        (format!("/caf%C3%A9{long}/api"), 0),
        (format!("/t/a%40b.example/hook{long}"), 3),
        (format!("/t/{}/hook", "%E6%97%A5".repeat(800)), 3),
        ("/api/group%2Fproject/status".to_owned(), 1),
        ("/api//orders/status".to_owned(), 1),
        ("/api/compare/a..b%2Fc...d".to_owned(), 1),
        ("/t/a%2Fb/page".to_owned(), 0),
        ("/API/v2".to_owned(), 4),
    ] {
        assert_eq!(router.choose(&path), Ok(route), "{path:.100}");
    }
}

#[test]
fn a_path_that_would_take_too_much_work_is_refused() {
    let beside_another = router("open=/ /api");
    for path in ["/%41".repeat(3000), "/a/b/..".repeat(400), "//x".repeat(300), "/a;".repeat(600)] {
        assert_eq!(beside_another.choose(&path), Err(TooComplex), "{path:.20}");
        assert_eq!(router("open=/").choose(&path), Ok(0));
    }
}

#[test]
fn a_guarded_parameter_covers_every_value_in_each_frameworks_spelling() {
    let spellings = "/:id /<id> /<int:id> /<id:[0-9]+> /[id] /[i:id] /$id /$id<[0-9]+> /@id /_id /_tenantId /+ /$ /.+ \
        /:id([0-9]+) /:id([^/]+) /([0-9]+) /[0-9]+ /(.+) /(:num) /(:any) /(:id) /($id) /[[id]] \
        /[...rest] /[[...rest]] /<path:rest> /<rest..> /:rest+ [/:id] (/:id) (/:a(/:b)) /:id(.:format)";
    for parameter in spellings.split_whitespace() {
        let router = router(&format!("open=/ open=/hook/health /hook{parameter}"));
        for (path, choice) in [
            ("/hook/7", Ok(2)),
            ("/hook/7/", Ok(2)),
            ("/hook/7/more", Ok(2)),
            ("/hook/a%20b%2Fc", Ok(2)),
            ("/hook/health", Ok(1)),
            ("/hooks/7", Ok(0)),
            ("/", Ok(0)),
            ("/HOOK/7", Err(Ambiguous)),
            ("/hook%2f7", Err(Ambiguous)),
            ("/hook/health/../7", Err(Ambiguous)),
        ] {
            assert_eq!(router.choose(path), choice, "{parameter} {path}");
        }
        assert_ne!(router.choose("/hook/"), Ok(0), "{parameter}");
    }
    for (path, choice) in [("/^hook/([0-9]+)$", 1), ("/hook.$id", 1), ("/hook/_search", 0)] {
        assert_eq!(router(&format!("open=/ {path}")).choose("/hook/7"), Ok(choice), "{path}");
    }
}

#[test]
fn a_pattern_covers_what_its_framework_would_and_leaves_the_rest_open() {
    for (pattern, covered, open) in [
        ("/hook/:id", "/hook/:id", "/hook"),
        ("/:id", "/7", "/"),
        ("/t/:tenant/hook", "/t/7/hook", "/t/7/page"),
        ("/t/:id([0-9]+)/hook", "/t/7/hook", "/t/7/page"),
        ("/v:version/hook", "/v2/hook", "/v/hook"),
        ("/files/<path:name>/sign", "/files/a/sign /files/a/b/sign", "/files"),
        ("/files/:name([a-z/]+)/sign", "/files/a/b/sign", "/files"),
        ("/hook[/:id]", "/hook /hook/7", "/hooks"),
        ("/hook(/:id)/run", "/hook/run /hook/7/run", "/hook/7"),
        ("/hook(.:format)", "/hook /hook.json", "/hooks"),
        ("/hook/(:id)", "/hook", "/hooks"),
        ("/hook/($id)", "/hook", "/hooks"),
        ("/hook/[...rest]", "/hook", "/hooks"),
        ("/hook$", "/hook", "/"),
        ("/(:locale/)hook", "/hook /en/hook", "/en"),
        ("/[[lang]]/hook", "/hook /en/hook", "/en"),
        ("/(group)/hook", "/hook", "/page"),
        ("/a/[[b]]/[[c]]/[[d]]/[[e]]/[[f]]/[[g]]/[[h]]/z", "/a/z /a/1/2/z", "/b"),
        ("/a/(:b/c", "/a/7/c", "/b"),
        ("/c++/pkg@1", "/c++/pkg@1", "/c++/pkg2"),
    ] {
        let router = router(&format!("open=/ {pattern}"));
        for path in covered.split(' ') {
            assert_eq!(router.choose(path), Ok(1), "{pattern} {path}");
        }
        assert_eq!(router.choose(open), Ok(0), "{pattern} {open}");
    }
    assert_eq!(router("open=/ /t/:id/hook").choose("/t//hook"), Err(Ambiguous));
}

#[test]
fn a_parameter_never_lets_in_more_and_a_guess_never_replaces_a_signature_check() {
    for (routes, path, choice) in [
        ("/a open=/a/:id", "/a/7", Ok(0)),
        ("/a open=/a/:id", "/a/:id", Ok(1)),
        ("/a lenient=/a/:id", "/a/7", Ok(0)),
        ("lenient=/a/:id", "/a/7", Err(NoRoute)),
        ("open=/ lenient=/a/:id", "/a/7", Ok(1)),
        ("open=/ lenient=/a/:id /a/:name", "/a/7", Ok(2)),
        ("/api /api/$batch", "/api/orders", Ok(0)),
        ("/api /api/$batch", "/api/$batch", Ok(1)),
        ("/api /$a/$b", "/%61pi/x", Err(Ambiguous)),
        ("lenient=/api /api/$id", "/api/7", Ok(1)),
        ("/api /api/:id", "/api/7", Ok(1)),
        ("/c:get /c:put", "/c:put", Ok(1)),
        ("open=/b /b/[[id]]", "/b/", Ok(0)),
        ("open=/b /b/[[id]]", "/b/7", Ok(1)),
        ("open=/t/public /t/:id/hook", "/t/public/hook", Ok(1)),
        ("/t/<path:id>/stripe /t/<path:id>/github", "/t/7/github", Ok(1)),
    ] {
        assert_eq!(router(routes).choose(path), choice, "{routes} {path}");
    }
}

#[test]
fn any_path_that_loads_is_matched_as_it_is_written() {
    let (mut random, pieces) = (fastrand::Rng::with_seed(4), "/|/|a|:|(|)|[|]|<|>|$|+|.|@|[^/]|(/");
    let paths = (0..20_000).map(|_| format!("/{}", random_text(&mut random, pieces)));
    for path in paths.filter(|path| prefix(path).is_ok()) {
        assert_eq!(router(&path).choose(&path), Ok(0), "{path}");
    }
}
