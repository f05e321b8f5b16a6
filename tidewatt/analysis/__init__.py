"""What would a site have saved, and with what size of battery?"""
