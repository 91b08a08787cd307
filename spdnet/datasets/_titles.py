"""What scores are called in the terminal and in the report."""

_WORDS = {"f1": "F1", "ece": "ECE", "brier": "Brier", "auprc": "AUPRC", "auroc": "AUROC", "auc": "AUC"}


def score_title(name: str) -> str:
    if name.startswith("f1_"):
        return f"F1 of {name.removeprefix('f1_')}"
    text = " ".join(_WORDS.get(word, word) for word in name.split("_")).replace("macro ", "macro-")
    return text[0].upper() + text[1:]
