fn main() -> std::process::ExitCode {
    ringbridge::run()
}
