/// Which way media flows, as seen by whoever wrote the description (RFC 3264 5.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Direction {
    pub sends: bool,
    pub receives: bool,
}

impl Direction {
    pub const SENDRECV: Self = Self { sends: true, receives: true };
    pub const SENDONLY: Self = Self { sends: true, receives: false };
    pub const RECVONLY: Self = Self { sends: false, receives: true };
    pub const INACTIVE: Self = Self { sends: false, receives: false };
    pub const ALL: [Self; 4] = [Self::SENDRECV, Self::SENDONLY, Self::RECVONLY, Self::INACTIVE];

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|direction| direction.name().eq_ignore_ascii_case(name))
    }

    pub fn name(self) -> &'static str {
        match (self.sends, self.receives) {
            (true, true) => "sendrecv",
            (true, false) => "sendonly",
            (false, true) => "recvonly",
            (false, false) => "inactive",
        }
    }

    /// The same flow, seen from the other end.
    pub fn reversed(self) -> Self {
        Self { sends: self.receives, receives: self.sends }
    }
}

impl std::ops::BitAnd for Direction {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self { sends: self.sends && other.sends, receives: self.receives && other.receives }
    }
}
