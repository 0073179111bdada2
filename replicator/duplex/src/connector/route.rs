//! Where commands go, given what the two facilities last said of themselves.

use crate::messages::View;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Route {
    pub writers: Option<Writers>,
    /// Its side and its reign.
    pub primary: Option<(usize, u64)>,
    pub lost: bool,
}

/// The sides that must answer a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Writers {
    pub term: u64,
    /// The side that sends the replies.
    pub first: usize,
    pub both: bool,
}

impl Writers {
    pub fn sides(self) -> impl Iterator<Item = usize> {
        [self.first, 1 - self.first].into_iter().take(1 + usize::from(self.both))
    }
}

impl Route {
    /// A view may be old. That delays commands and does no other harm, as each facility checks its own standing.
    pub fn of(views: &[Option<View>; 2]) -> Self {
        let known = || views.iter().enumerate().filter_map(|(side, view)| Some((side, view.as_ref()?)));
        let epoch = known().map(|(_, view)| view.epoch).max();
        let current = known().filter(|(_, view)| !view.alone || Some(view.epoch) == epoch);
        let leader = current.filter(|(_, view)| view.reign.is_some()).max_by_key(|(_, view)| view.epoch);
        let writers = match (leader, views) {
            (Some((first, &View { alone: true, term: Some(term), .. })), _) => {
                Some(Writers { term, first, both: false })
            }
            (_, [Some(View { term: Some(term), .. }), Some(other)]) if other.term == Some(*term) => {
                Some(Writers { term: *term, first: leader.map_or(0, |(side, _)| side), both: true })
            }
            _ => None,
        };
        Self {
            writers,
            primary: leader.and_then(|(side, view)| Some((side, view.reign?))),
            lost: writers.is_none() && known().max_by_key(|(_, view)| view.revision).is_some_and(|(_, view)| view.lost),
        }
    }
}
