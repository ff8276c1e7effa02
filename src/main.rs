fn main() -> std::process::ExitCode {
    ringroad::main(ringroad::built_in_plugins())
}
