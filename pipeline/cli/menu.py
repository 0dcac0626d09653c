"""The list of commands that `--help` prints."""

from typing import Any

from typer.core import TyperGroup

# A name that is no command is passed over, and a command that is not named comes last.
_SECTIONS = {
    "Everyday commands": "chat generate serve models jobs status cancel remove prune",
    "Between a provider and its customers": "provide invite join pull",
    "Models, jobs and receipts": "register run submit result audit export import",
    "Workers": "up down logs flower worker scale queues dispatch",
    "Parties": "init identity trust assign acl",
}
_EXAMPLE = """gkr-hnd demo
gkr-hnd chat HuggingFaceTB/SmolLM2-135M-Instruct "What is a prime number?"
gkr-hnd chat -h"""
_ELSEWHERE = {
    "list": "models",
    "ls": "models",
    "ps": "jobs",
    "rm": "remove",
    "stop": "down",
    "help": "--help",
}


class Menu(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Examples"):
            for line in _EXAMPLE.splitlines():
                formatter.write(f"{' ' * formatter.current_indent}{line}\n")
        left = {name: command for name, command in self.commands.items() if not command.hidden}
        width = max(map(len, left))
        sections = {title: names.split() for title, names in _SECTIONS.items()} | {"Others": list(left)}
        for title, names in sections.items():
            rows = [
                (name.ljust(width), left.pop(name).get_short_help_str(200)) for name in names if name in left
            ]
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        """Typer suggests the commands that are spelt alike. These are other programs' words for ours."""
        if args and args[0] in _ELSEWHERE.keys() - self.commands.keys():
            ctx.fail(f"No such command '{args[0]}'. Did you mean '{_ELSEWHERE[args[0]]}'?")
        return super().resolve_command(ctx, args)
