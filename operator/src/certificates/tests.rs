use super::*;
use gemel_net::unix_now;

const DAY: u64 = 24 * 3600;
const YEAR: u64 = 365 * DAY;
const LIFETIMES: Lifetimes = Lifetimes { certificate: YEAR, authority: 5 * YEAR, least: 600 };

/// Credentials, and the authority that signed them.
struct Issued {
    pem: Pem,
    signer: String,
    expires: u64,
}

/// An operator with one Secret, on a clock of its own.
struct Installation {
    now: u64,
    issuer: Issuer,
    issued: Vec<Issued>,
}

fn authority(seconds: u64) -> Authority {
    Authority::generate_for(Validity { issued: unix_now(), expires: unix_now() + seconds }).unwrap()
}

impl Installation {
    fn new(first: Authority) -> Self {
        Self { now: unix_now(), issuer: Issuer { keyring: Keyring::new(first), lifetimes: LIFETIMES }, issued: vec![] }
    }

    /// Looks once after `seconds`. Whoever still holds any good credentials must be able to talk to the newest.
    fn look_after(&mut self, seconds: u64, source: Source) {
        self.now += seconds;
        let keyring = self.issuer.keyring.advanced(self.now, self.issuer.lifetimes, source).unwrap();
        self.issuer.keyring = Keyring::parse(&serde_json::to_vec(&keyring).unwrap()).unwrap();
        if self.issued.last().is_none_or(|last| self.issuer.is_due(&last.pem, self.now)) {
            let pem = self.issuer.issue(&Identity::Operator, self.now).unwrap();
            assert!(!self.issuer.is_due(&pem, self.now));
            let (signer, expires) = (keyring.signer().cert_pem().into(), Validity::of(&pem.cert).unwrap().expires);
            self.issued.push(Issued { pem, signer, expires });
        }
        let newest = self.issued.last().unwrap();
        for held in self.issued.iter().filter(|held| held.expires > self.now) {
            assert!(held.pem.ca.contains(&newest.signer) && newest.pem.ca.contains(&held.signer));
        }
    }

    fn seconds_left(&self) -> u64 {
        self.issued.last().unwrap().expires - self.now
    }

    fn signers(&self) -> usize {
        self.issued.chunk_by(|one, other| one.signer == other.signer).count()
    }
}

#[test]
fn over_twenty_years_eight_months_are_always_left_and_all_good_credentials_trust_each_other() {
    let mut installation = Installation::new(authority(LIFETIMES.authority));
    for _ in 0..20 * YEAR / (20 * DAY) {
        installation.look_after(20 * DAY, Source::Own);
        assert!(installation.seconds_left() >= YEAR * 2 / 3);
    }
    assert_eq!(installation.signers(), 5);
    assert!(installation.issued.len() < 70, "{}", installation.issued.len());
}

#[test]
fn an_operator_that_returns_after_any_time_issues_good_credentials_at_once() {
    let mut random = fastrand::Rng::with_seed(7);
    let mut installation = Installation::new(authority(LIFETIMES.authority));
    for _ in 0..300 {
        let longest = random.choice([30 * DAY, YEAR, YEAR, 12 * YEAR]).unwrap();
        installation.look_after(random.u64(..longest), Source::Own);
        assert!(installation.seconds_left() > 0);
    }
}

#[test]
fn credentials_of_the_first_release_stay_good_beside_their_replacements() {
    let first = Authority::generate().unwrap();
    let released = first.issue(&Identity::Operator).unwrap();
    let mut installation = Installation::new(first.clone());
    installation.issued.push(Issued { pem: released.clone(), signer: released.ca.clone(), expires: first.expires() });
    installation.look_after(0, Source::Own);
    let [old, new] = [&released, &installation.issued[1].pem].map(|pem| Tls::new(pem).unwrap());
    assert!(old.admits(&new, &Identity::Operator) && new.admits(&old, &Identity::Operator));
    assert_eq!(new.validity().seconds(), YEAR);
    (0..8).for_each(|_| installation.look_after(YEAR, Source::Own));
    assert_eq!(installation.signers(), 1);
}

#[test]
fn a_provided_authority_is_trusted_for_a_lifetime_before_it_signs_and_the_old_one_for_a_lifetime_after() {
    let (first, provided) = (Authority::generate().unwrap(), authority(20 * YEAR));
    let mut installation = Installation::new(first.clone());
    installation.look_after(0, Source::Own);
    installation.look_after(DAY, Source::Provided(&provided));
    installation.look_after(YEAR - 1, Source::Unknown);
    assert!(*installation.issuer.keyring.signer() == first);
    installation.look_after(1, Source::Provided(&provided));
    assert!(*installation.issuer.keyring.signer() == provided);
    installation.look_after(YEAR + 1, Source::Provided(&provided));
    assert_eq!(installation.issuer.keyring.bundle(), provided.cert_pem());
}

#[test]
fn provided_authorities_that_last_less_than_a_certificate_take_over_and_follow_each_other_in_time() {
    let (start, own) = (unix_now(), Authority::generate().unwrap());
    let mut keyring = Keyring::new(own.clone());
    // As cert-manager does it: 90 days, renewed after 60. Then the user goes back to Gemel's own.
    let provided: Vec<_> = (0..4).map(|turn| authority((60 * turn + 90) * DAY)).collect();
    let mut signers = vec![own];
    for day in 0..400 {
        let (now, before) = (start + day * DAY, keyring.bundle());
        let source = provided.get(day as usize / 60).map_or(Source::Own, Source::Provided);
        keyring = keyring.advanced(now, LIFETIMES, source).unwrap();
        assert!(keyring.signer().expires() > now + 7 * DAY, "day {day}");
        assert!(before.contains(keyring.signer().cert_pem()), "day {day}");
        signers.push(keyring.signer().clone());
    }
    signers.dedup();
    assert!(signers.len() == 6 && signers[1..5] == provided);
}

#[test]
fn a_provided_authority_that_nobody_renews_is_used_to_its_end_without_churn() {
    let provided = authority(90 * DAY);
    let mut installation = Installation::new(provided.clone());
    (0..89).for_each(|_| installation.look_after(DAY, Source::Provided(&provided)));
    assert_eq!(installation.issued.len(), 1);
    let refusal = installation.issuer.issue(&Identity::Operator, provided.expires()).unwrap_err();
    assert!(refusal.to_string().contains("has expired"), "{refusal}");
}

#[test]
fn a_keyring_of_the_first_version_is_read_and_a_newer_one_is_refused_by_name() {
    let stored = include_str!("../../tests/fixtures/keyring-1.json").trim_end();
    let keyring = Keyring::parse(stored.as_bytes()).unwrap();
    assert_eq!(keyring.bundle().matches("BEGIN CERTIFICATE").count(), 3);
    assert_eq!(serde_json::to_string(&keyring).unwrap(), stored);
    let refusal = Keyring::parse(br#"{"version":2}"#).err().unwrap();
    assert!(refusal.to_string().contains("version 2"), "{refusal}");
}

#[test]
fn lifetimes_that_leave_no_time_to_renew_are_refused() {
    let check = |certificate: &str, authority: &str| {
        Lifetimes::new(&certificate.parse().unwrap(), &authority.parse().unwrap(), Duration::from_secs(600))
    };
    check(DEFAULT_LIFETIME, DEFAULT_AUTHORITY_LIFETIME).unwrap();
    for (certificate, authority) in [("9m", "1h"), ("1h", "119m"), ("1h", "1000000h")] {
        check(certificate, authority).unwrap_err();
    }
}
